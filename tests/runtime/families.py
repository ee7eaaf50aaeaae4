"""A very small scenario of every model, for the tests that must hold for them all."""

import kinetic

SMALL = {
    "kinetic": (
        "head-on",
        {"grid.points": 12, "grid.headings": 8, "time.end": 0.3, "time.snapshots": 3},
    ),
}


def small(model):
    return kinetic.load(*SMALL[model])
