"""One run from start to end: check everything, build, then loop."""

import sys
from importlib.metadata import version
from pathlib import Path

import jax

from kinetic.runtime.devices import Hardware, choose_hardware
from kinetic.runtime.errors import RunError
from kinetic.runtime.loading import Source, load
from kinetic.runtime.loop import run_frames, stored_layout
from kinetic.runtime.memory import require_memory
from kinetic.runtime.progress import progress_bar
from kinetic.runtime.scenario import Scenario
from kinetic.runtime.store import Store, check_output


def solve(
    scenario: Source,
    output: str | Path,
    *,
    device: str = "auto",
    devices: int | None = None,
    precision: str = "float32",
    overwrite: bool = False,
    quiet: bool = False,
) -> Path:
    """Run a scenario of any model into the HDF5 file `output`, and return its path.

    `devices` defaults to all of them for an ensemble, and otherwise to one. Raises `InputError` before
    computing anything, or `RunError` with the frames so far intact.
    """
    scenario, output = load(scenario), Path(output)
    check_output(output, overwrite)
    if devices is None and not scenario.is_ensemble():
        devices = 1
    hardware = choose_hardware(device, devices, precision)
    require_memory(scenario, hardware)
    scenario.inputs()
    if not quiet:
        print(f"Running {scenario.model} on {hardware.describe()} in {precision}", file=sys.stderr)

    with hardware.active():
        simulation = scenario.build(hardware)
        state = simulation.initial_state()
        frames = scenario.time.snapshots + 1
        store = Store(output, stored_layout(simulation), frames, _provenance(scenario, hardware))
        try:
            with progress_bar(quiet) as report:
                run_frames(simulation, state, scenario.time.frame_times(), store, report)
        except KeyboardInterrupt:
            store.close("interrupted")
            raise
        except RunError as error:
            store.close("failed", str(error))
            raise RunError(f"{error} {output} holds the {store.committed} frames so far.") from None
        store.close("finished")
    return output


def _provenance(scenario: Scenario, hardware: Hardware) -> dict[str, str]:
    return {
        "model": scenario.model,
        "scenario": scenario.to_toml(),
        "kinetic_version": version("kinetic-swarm"),
        "jax_version": jax.__version__,
        "device": hardware.describe(),
        "precision": hardware.precision,
    }
