"""The files that `solve` and `sweep` write: the run, and with --plot a picture beside it."""

import sys
from contextlib import suppress
from pathlib import Path

import kinetic
from kinetic.runtime.errors import InputError


def refuse_the_scenario(output: Path, scenario: str) -> None:
    with suppress(OSError):  # one of them does not exist
        if output.samefile(scenario):
            raise InputError(f"{output} is the scenario itself. Name another file with -o.")


def picture_beside(output: Path) -> Path:
    if output.suffix.lower() == ".png":
        raise InputError(f"--plot would draw over {output}. Give the run file a name that ends in .h5.")
    return output.with_suffix(".png")


def draw_and_report(output: Path, picture: Path | None, quiet: bool, hint: str = "") -> None:
    if picture:
        kinetic.plot(output, picture)
    if not quiet:
        print(f"Wrote {output}" + (f" and {picture}" if picture else "") + hint, file=sys.stderr)
