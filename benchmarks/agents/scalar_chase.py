"""The built-in `chase` as one would write it for numba: one trial at a time, stopping at a capture."""

import math

import numba
import numpy as np

STEP, STEPS, LAG, BREAKAWAY = 0.001, 15_000, 20, 1.619
PREDATOR_SPEED, PREY_SPEED = 60 / 3.6, 50 / 3.6
PREDATOR_KICK, PREY_KICK = PREDATOR_SPEED**2 / 1.5 * STEP, PREY_SPEED**2 / 0.5 * STEP


@numba.njit(inline="always", fastmath=True, error_model="numpy")
def _accelerated(
    vx: float, vy: float, ax: float, ay: float, kick: float, speed: float
) -> tuple[float, float]:
    scale = kick / math.sqrt(ax * ax + ay * ay)
    vx, vy = vx + scale * ax, vy + scale * ay
    squared = vx * vx + vy * vy
    scale = speed / math.sqrt(squared) if squared > speed * speed else 1.0
    return vx * scale, vy * scale


@numba.njit(fastmath=True, error_model="numpy")
def survivors(distances: np.ndarray, seed: int, skip: bool) -> int:
    """With `skip`, each trial begins at top speed a few metres apart, as Kinetic's own trials do."""
    np.random.seed(seed)
    history, survived = np.zeros((32, 4)), 0
    for distance in distances:
        first = int((distance - 0.25 - BREAKAWAY) / (PREDATOR_SPEED - PREY_SPEED) / STEP) if skip else 0
        vx, wx = (PREDATOR_SPEED, PREY_SPEED) if skip else (0.0, 0.0)
        px, qx = (vx * first * STEP - 0.75, distance + wx * first * STEP - 0.25) if skip else (0.0, distance)
        py = qy = vy = wy = 0.0
        for ago in range(32):
            history[(first - ago) & 31] = px - vx * ago * STEP, 0.0, qx - wx * ago * STEP, 0.0
        closing, side, alive = False, 0.0, True
        for step in range(first, STEPS):
            now, late = step & 31, (step - LAG) & 31
            history[now, 0], history[now, 1], history[now, 2], history[now, 3] = px, py, qx, qy
            ax, ay = qx - history[late, 0], qy - history[late, 1]
            if ax * ax + ay * ay < BREAKAWAY**2:
                if side == 0:
                    side = 1.0 if np.random.random() < 0.5 else -1.0
                ax, ay = -ay * side, ax * side
            else:
                side = 0.0
            ox, oy = history[late, 2] - px, history[late, 3] - py
            vx, vy = _accelerated(vx, vy, ox, oy, PREDATOR_KICK, PREDATOR_SPEED)
            wx, wy = _accelerated(wx, wy, ax, ay, PREY_KICK, PREY_SPEED)
            px, py, qx, qy = px + vx * STEP, py + vy * STEP, qx + wx * STEP, qy + wy * STEP

            gx, gy = qx - px, qy - py
            was_closing, closing = closing, gx * (wx - vx) + gy * (wy - vy) < 0
            if was_closing and not closing and np.random.random() < 1 / (1 + 4 * (gx * gx + gy * gy) ** 2):
                alive = False
                break
        survived += alive
    return survived
