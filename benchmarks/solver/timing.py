"""Timing on a noisy machine: take the contenders in turn, several times, and keep each one's median."""

import time
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np


def median_seconds(
    contenders: Mapping[str, Callable[[], object]], rounds: int = 3, least_seconds: float = 0.5
) -> dict[str, float]:
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, run in contenders.items():
            spent = 0.0
            while spent < least_seconds:
                began = time.perf_counter()
                jax.block_until_ready(run())
                times[name].append(time.perf_counter() - began)
                spent += times[name][-1]
    return {name: float(np.median(each)) for name, each in times.items()}


def matrix_rate(side: int = 1536) -> float:
    """Floating-point operations a second in a large float32 matrix product."""
    matrix, square = jnp.ones((side, side)), jax.jit(lambda a: jnp.matmul(a, a, precision="highest"))
    square(matrix).block_until_ready()
    return 2 * side**3 / median_seconds({"product": lambda: square(matrix)})["product"]
