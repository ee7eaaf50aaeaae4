"""Advancing many small members as one program, where that is faster and changes no bit of their results.

The choice rests on sizes and on a trial, never on a timing, so identical sweeps make the same choice.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from kinetic.runtime.simulation import Simulation
from kinetic.runtime.sweep.trees import same_bits, stack, take


class Limits(NamedTuple):
    fewest_members: int  # fewer do not repay compiling a second program
    member_bytes: int  # of state; a larger member keeps the device busy by itself
    batch_bytes: int  # of state


# On a CPU the gain shrinks as members grow: see `benchmarks.sweep`. No accelerator has been measured.
CPU_LIMITS = Limits(fewest_members=32, member_bytes=2**16, batch_bytes=2**19)
ACCELERATOR_LIMITS = Limits(fewest_members=8, member_bytes=2**22, batch_bytes=2**27)
TRIAL_MEMBERS, TRIAL_BUDGET = 4, 32


def batch_width(platform: str, members: int, state_bytes: int, fitting: int) -> int:
    """How many of `members` to advance at once, given that the memory holds `fitting` of them."""
    limits = CPU_LIMITS if platform == "cpu" else ACCELERATOR_LIMITS
    if members < limits.fewest_members or state_bytes > limits.member_bytes:
        return 1
    widest = max(1, min(limits.batch_bytes // max(state_bytes, 1), fitting))
    batches = -(-members // widest)
    return -(-members // batches)  # even batches, so that the last needs little padding


@jax.jit
def advance_batch(simulations: Simulation[Any], states: Any, frame: ArrayLike, budget: ArrayLike) -> Any:
    return jax.vmap(lambda simulation, state: simulation.advance(state, frame, budget))(simulations, states)


def batch_is_exact(simulations: Sequence[Simulation[Any]], states: Any, width: int) -> bool:
    """Whether some members, from their stacked `states`, take the same first steps in a batch as alone.

    The compiler may order a batched sum differently, and a chaotic model would magnify that last bit.
    """
    frame, budget = np.int32(1), np.int32(TRIAL_BUDGET)
    rows = np.linspace(0, len(simulations) - 1, width).round().astype(int)
    try:
        batch = stack([simulations[row] for row in rows])
        together = advance_batch(batch, take(states, rows), frame, budget)
    except TypeError:  # not a pytree of arrays, or `advance` does some of its work on the host
        return False
    together = jax.device_get(together)
    for place in np.unique(np.linspace(0, width - 1, TRIAL_MEMBERS).round().astype(int)):
        alone = simulations[rows[place]].advance(take(states, rows[place]), frame, budget)
        if not same_bits(alone, take(together, place)):
            return False
    return True
