"""A very small scenario of every model, for the tests that must hold for them all."""

import kinetic

FLEE = {"kind": "repulsion", "source": "predator", "strength": 40.0, "width": 0.8, "turn": -0.95}
HEAD_ON = {
    "model": "kinetic",
    "grid": {"length": 4.0, "points": 12, "headings": 8},
    "time": {"end": 0.3, "snapshots": 3},
    "species": {
        "zèbre": {
            "speed": 1.0,
            "initial": {"shape": "gaussian", "mass": 60.0, "center": [-0.5, 0.1], "width": 0.6},
            "interactions": {"flee": FLEE},
        },
        "predator": {
            "speed": 1.2,
            "course": "pi",
            "initial": {"shape": "gaussian", "mass": 15.0, "center": [0.5, 0.0], "width": 0.6},
        },
    },
}
LATTICE = {"grid.width": 40, "grid.height": 6, "time.end": 12, "time.snapshots": 3}
HUNT = {"runs": 5, "tracks": 2, "time.snapshots": 3}
WATOR = LATTICE | {"fish.count": 80, "sharks.count": 20}

SMALL = {
    "kinetic": (HEAD_ON, {}),
    "particles": (HEAD_ON, {"model": "particles", "particles.count": 50, "particles.tracked": 2}),
    "wator": ("wator", WATOR | {"runs": 2}),
    "predation": ("predation", LATTICE),
    "elementary": ("rule-30", {"grid.width": 40, "time.end": 12, "time.snapshots": 3}),
    "gray-scott": ("gray-scott", LATTICE | {"grid.height": 24}),
    "lotka-volterra": ("lotka-volterra", {"time.end": 3.0, "time.snapshots": 3}),
    "chase": ({"model": "chase"}, HUNT | {"time.end": 3.0, "terrain.heights": [[0.0, 1.0], [2.0, 0.0]]}),
    "pursuit": ({"model": "pursuit"}, HUNT | {"time.end": 3.0, "predators.count": 2}),
    "pride": ({"model": "pride"}, HUNT | {"time.end": 3.0}),
    "shoal": (
        {"model": "shoal", "fish": {"count": 20, "capacity": 30}, "sharks": {"count": 3, "capacity": 5}},
        {"runs": 2, "tracks": 2, "length": 40.0, "time.end": 12, "time.snapshots": 3},
    ),
}
MODELS = [*SMALL, "sweep"]


def small(model):
    if model != "sweep":
        return kinetic.load(*SMALL[model])
    vary = [
        {"key": "catch_rate", "values": [0.2, 0.4]},
        {"key": "rules", "values": ["stochastic", "deterministic"]},
    ]
    base = small("predation").to_table()
    return kinetic.load({"model": "sweep", "vary": vary, "time": base["time"], "base": base})
