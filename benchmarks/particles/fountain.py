"""The search for the fountain manoeuvre in open space: `python -m benchmarks.particles.fountain [STAGE]`."""

import argparse
import itertools
from collections.abc import Iterator
from typing import Any

import kinetic
from benchmarks.particles.manoeuvre import Manoeuvre, follow, judge

URGES = "species.prey.interactions"
# The paper's section 4.2c in open space, from a symmetric start and for over three times as long.
OPEN = {
    "model": "particles",
    "particles": {"count": 1000, "space": "open"},
    "time": {"end": 8.0, "snapshots": 40},
    "species.prey.initial.center": [0.9, 0.0],
    "species.prey.initial.mass": 600,
}

Trials = Iterator[tuple[str, Any]]


def paper() -> Trials:
    """Only what the paper varied, and the predator's mass, which it omits."""
    for blind, (attract, align), mass in itertools.product(
        ("-2pi", "pi/2", "pi"), ((5, 1), (1, 5)), (30, 45, 60, 90)
    ):
        keys = {
            "species.prey.vision.blind_zone": blind,
            f"{URGES}.attract.strength": attract,
            f"{URGES}.align.strength": align,
            "species.predator.initial.mass": mass,
        }
        label = f"blind {blind}, attract {attract}, align {align}, predator mass {mass}"
        yield label, kinetic.load("blind-zone-attraction", OPEN | keys)


def wider() -> Trials:
    """Attraction that is stronger or reaches further, against a slow predator and a heavy, lunging one."""
    zones = ((5, 0.8, 0.2), (15, 0.8, 0.2), (20, 1.2, 0.8), (15, 1.6, 0.6))
    choices = itertools.product(("-2pi", "pi/2"), zones, (1, 3), ((1.2, 90), (2, 200)))
    for blind, (strength, radius, width), align, (speed, mass) in choices:
        keys = {
            "species.prey.vision.blind_zone": blind,
            f"{URGES}.attract.strength": strength,
            f"{URGES}.attract.radius": radius,
            f"{URGES}.attract.width": width,
            f"{URGES}.align.strength": align,
            "species.predator.speed": speed,
            "species.predator.initial.mass": mass,
            "species.predator.initial.center": [2.0, 0.0],
        }
        label = f"blind {blind}, attract {strength} at {radius}, align {align}, predator speed {speed}"
        yield label, kinetic.load("blind-zone-attraction", OPEN | keys)


def confirm() -> Trials:
    """The built-in `fountain`, with other seeds and counts."""
    for count, seed in ((1000, 0), (1000, 1), (1000, 2), (20_000, 0), (20_000, 1)):
        keys = {"particles.count": count, "particles.tracked": 0, "seed": seed}
        yield f"{count:,} individuals, seed {seed}", kinetic.load("fountain", keys)


STAGES = {"paper": paper, "wider": wider, "confirm": confirm}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stage", nargs="?", choices=STAGES)
    chosen = parser.parse_args().stage
    for stage in [chosen] if chosen else STAGES:
        print(f"{stage:60}", *(f"{name:>11}" for name in Manoeuvre._fields))
        for label, scenario in STAGES[stage]():
            result = judge(follow(scenario))
            verdict = "fountain" if result.is_fountain else ""
            print(f"{label:60}", *(f"{value:11.2f}" for value in result), verdict, flush=True)


if __name__ == "__main__":
    main()
