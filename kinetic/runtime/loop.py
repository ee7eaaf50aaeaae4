"""The one run loop: advance to each snapshot time, and write that frame while the next is computed."""

import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from kinetic.runtime.errors import RunError, RunWarning
from kinetic.runtime.progress import Report
from kinetic.runtime.simulation import Field, Layout, Simulation
from kinetic.runtime.store import Store

CALL_SECONDS = 0.5  # the device returns this often, so progress shows and Ctrl-C is heard
LARGEST_BUDGET = 2**30

LOOP_FIELDS = {
    "steps": Field(("time",), np.int64, "accepted steps since the run began"),
    "wall_time": Field(("time",), np.float64, "seconds since the run began"),
}


def stored_layout(simulation: Simulation[Any]) -> Layout:
    layout = simulation.layout()
    return replace(layout, fields={**layout.fields, **LOOP_FIELDS})


def run_frames(
    simulation: Simulation[Any], state: Any, times: Float[np.ndarray, " time"], store: Store, report: Report
) -> None:
    began = time.perf_counter()
    budget = 1
    warned: dict[str, str] = {}
    status = simulation.status(state)
    with ThreadPoolExecutor(max_workers=1) as writer:
        writing = None
        for index, frame_time in enumerate(times):
            while status.frame < index:
                called = time.perf_counter()
                state = simulation.advance(state, np.int32(index), np.int32(budget))
                status = simulation.status(state)
                if status.failure:
                    raise RunError(status.failure)
                budget = _next_budget(budget, time.perf_counter() - called, used_up=status.frame < index)
                position = status.frame + status.fraction
                report(position / (len(times) - 1), f"t = {position * times[1]:.4g} of {times[-1]:g}")

            frame = dict(jax.device_get(simulation.frame(state, index)))
            frame |= {"steps": status.steps, "wall_time": time.perf_counter() - began}
            if writing:
                writing.result()  # at most one frame waits in memory
            for topic, text in simulation.review(frame).items():
                if topic not in warned:
                    warned[topic] = f"At t = {frame_time:g}: {text}"
                    store.set_text("warnings", "\n".join(warned.values()))
                    warnings.warn(warned[topic], RunWarning, stacklevel=3)
            writing = writer.submit(store.commit, frame_time, frame)
        if writing:
            writing.result()


def _next_budget(budget: int, seconds: float, used_up: bool) -> int:
    """The work that should take `CALL_SECONDS`. A call cut short by a frame says nothing for more."""
    growth = min(CALL_SECONDS / max(seconds, 1e-6), 8.0 if used_up else 1.0)
    return int(np.clip(budget * growth, 1, LARGEST_BUDGET))
