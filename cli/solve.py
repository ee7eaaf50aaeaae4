"""`kinetic solve`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Option

import kinetic
from cli.options import Assignments, Device, DeviceCount, Overwrite, Precision, Quiet, ScenarioName
from kinetic.runtime.overrides import parse_assignments


def solve(
    scenario: ScenarioName,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="RUN.h5", help="Default: the scenario's name + .h5.")
    ] = None,
    assignments: Assignments = None,
    device: Device = "auto",
    devices: DeviceCount = None,
    precision: Precision = "float32",
    plot: Annotated[bool, Option("--plot", help="Draw the run to a PNG beside it.")] = False,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Run a scenario of any model into an HDF5 file."""
    from kinetic.runtime.compilation import enable_compilation_cache

    loaded = kinetic.load(scenario, parse_assignments(assignments or []))
    output = output or Path(f"{Path(scenario).stem}.h5")
    enable_compilation_cache()
    kinetic.solve(
        loaded, output, device=device, devices=devices, precision=precision, overwrite=overwrite, quiet=quiet
    )
    written = [output]
    if plot:
        written.append(output.with_suffix(".png"))
        kinetic.plot(output, written[-1])
    if not quiet:
        print(f"Wrote {' and '.join(map(str, written))}", file=sys.stderr)
