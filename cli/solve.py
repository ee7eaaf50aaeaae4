"""`kinetic solve`."""

import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from typer import Option

import kinetic
from cli.options import (
    Assignments,
    Device,
    DeviceCount,
    Overwrite,
    Quiet,
    Resume,
    RunPrecision,
    ScenarioName,
)
from kinetic.runtime.errors import InputError
from kinetic.runtime.overrides import parse_assignments


def solve(
    scenario: ScenarioName,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="RUN.h5", help="Default: the scenario's name + .h5.")
    ] = None,
    assignments: Assignments = None,
    device: Device = "auto",
    devices: DeviceCount = None,
    precision: RunPrecision = None,
    plot: Annotated[bool, Option("--plot", help="Draw the run to a PNG beside it.")] = False,
    resume: Resume = False,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    processes: Annotated[int | None, Option(metavar="N", help="Several hosts: how many processes.")] = None,
    process_id: Annotated[
        int | None,
        Option(metavar="I", help="Several hosts: this process, from 0. Process 0 writes the file."),
    ] = None,
    coordinator: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Several hosts: where all reach process 0.")
    ] = None,
    bind: Annotated[
        str | None, Option(metavar="HOST", help="Several hosts: the address on which this process listens.")
    ] = None,
) -> None:
    """Run a scenario of any model into an HDF5 file."""
    from kinetic.runtime import hosts
    from kinetic.runtime.compilation import enable_compilation_cache
    from kinetic.runtime.loading import stored_precision

    if coordinator is not None and processes is not None and process_id is not None and bind is not None:
        hosts.join(coordinator, processes, process_id, bind)
    elif (coordinator, processes, process_id, bind) != (None,) * 4:
        raise InputError("Several hosts need all of --processes, --process-id, --coordinator and --bind.")

    with hosts.together():
        loaded = kinetic.load(scenario, parse_assignments(assignments or []))
        precision = precision or stored_precision(scenario)
        output = _output(scenario, output, plot)

    enable_compilation_cache()
    try:
        kinetic.solve(
            loaded,
            output,
            device=device,
            devices=devices,
            precision=precision,
            resume=resume,
            overwrite=overwrite,
            quiet=quiet,
        )
    except hosts.Stranded as error:
        print(f"Error: {error}", file=sys.stderr, flush=True)
        os._exit(1)  # an ordinary exit would wait for the other processes, and then abort
    hosts.leave()
    if process_id:
        return
    written = [output]
    if plot:
        written.append(output.with_suffix(".png"))
        kinetic.plot(output, written[-1])
    if not quiet:
        print(f"Wrote {' and '.join(map(str, written))}", file=sys.stderr)


def _output(scenario: str, chosen: Path | None, plot: bool) -> Path:
    from kinetic.runtime.loading import is_run_file

    if is_run_file(scenario):
        output = chosen or Path(scenario)
    else:
        output = chosen or Path(f"{Path(scenario).stem}.h5")
        with suppress(OSError):  # one of them does not exist
            if output.samefile(scenario):
                raise InputError(f"{output} is the scenario itself. Name another file with -o.")
    if plot and output.suffix.lower() == ".png":
        raise InputError(f"--plot would draw over {output}. Name the run file RUN.h5.")
    return output
