"""Keeping XLA's CPU compiler from fusing loops that run faster apart."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.experimental.layout import Layout, with_layout_constraint
from jaxtyping import Array

from kinetic.plan import Plan


def unfused(plan: Plan, function: Callable[..., Array], *arguments: object) -> Array:
    """`function(*arguments)`, compiled on a CPU as a loop of its own with a row-major result.

    Fused with a reshape that follows it, a loop is not vectorised; fused into a larger loop, a sine is
    worked out again for every element. Either costs several times over. Fusion ignores optimisation
    barriers, but it does stop at a branch whose condition it cannot see.
    """
    if not plan.keeps_loops_apart:
        return function(*arguments)

    @jax.jit
    def row_major(*arguments: object) -> Array:
        array = function(*arguments)
        return with_layout_constraint(array, Layout(tuple(range(array.ndim))))

    result = row_major.eval_shape(*arguments)
    always = jax.lax.optimization_barrier(True)
    return jax.lax.cond(always, row_major, lambda *_: jnp.zeros(result.shape, result.dtype), *arguments)
