"""Each model as a good numba loop on one thread: the speed that hand-written code reaches.

Everything is specialised where that helps: rule 30 has its own formula, and no inner loop takes a modulus.
"""

import numba
import numpy as np

EMPTY, PREY, PREDATOR = 0, 1, 2


@numba.njit(inline="always")
def _next(state: np.uint64) -> np.uint64:
    """Marsaglia's xorshift, which is several times cheaper than NumPy's generators."""
    state ^= state << np.uint64(13)
    state ^= state >> np.uint64(7)
    return state ^ (state << np.uint64(17))


@numba.njit(inline="always")
def _below(state: np.uint64, bound: int) -> int:
    return np.int64(((state >> np.uint64(32)) * np.uint64(bound)) >> np.uint64(32))


@numba.njit
def wator(
    cells: np.ndarray, fish_breed: int, shark_breed: int, starve: int, steps: int, seed: int, shuffled: bool
) -> np.ndarray:
    """Both populations after each step. Animals act one by one, in a random order or else row by row."""
    height, width = cells.shape
    size = height * width
    kind = cells.ravel().copy()
    age, hunger = np.zeros(size, np.int16), np.zeros(size, np.int16)
    state = np.uint64(seed + 1) * np.uint64(0x9E3779B97F4A7C15)
    beside = np.empty((size, 4), np.int32)
    for cell in range(size):
        y, x = divmod(cell, width)
        beside[cell, 0], beside[cell, 1] = y * width + (x + 1) % width, y * width + (x - 1) % width
        beside[cell, 2], beside[cell, 3] = (cell + width) % size, (cell - width) % size
        state = _next(state)
        age[cell] = _below(state, fish_breed if kind[cell] == PREY else shark_breed)

    queue, choices = np.empty(size + 1, np.int32), np.empty(5, np.int32)
    counts = np.empty((steps, 2), np.int64)
    for step in range(steps):
        for species, breed in ((PREY, fish_breed), (PREDATOR, shark_breed)):
            waiting = 0
            for cell in range(size):
                queue[waiting] = cell
                waiting += kind[cell] == species
            for place in range(waiting):
                if shuffled:
                    state = _next(state)
                    other = place + _below(state, waiting - place)
                    queue[place], queue[other] = queue[other], queue[place]
                cell, found = queue[place], 0
                age[cell] = min(age[cell] + 1, breed)
                if species == PREDATOR:
                    for direction in range(4):
                        choices[found] = beside[cell, direction]
                        found += kind[beside[cell, direction]] == PREY
                    hunger[cell] = 0 if found else hunger[cell] + 1
                    if hunger[cell] >= starve:
                        kind[cell] = EMPTY
                        continue
                if not found:
                    for direction in range(4):
                        choices[found] = beside[cell, direction]
                        found += kind[beside[cell, direction]] == EMPTY
                if found:
                    state = _next(state)
                    target, bred = choices[_below(state, found)], age[cell] >= breed
                    kind[target], age[target], hunger[target] = species, age[cell] * (not bred), hunger[cell]
                    kind[cell], age[cell], hunger[cell] = species * bred, 0, 0
        fish = sharks = 0
        for cell in range(size):
            fish += kind[cell] == PREY
            sharks += kind[cell] == PREDATOR
        counts[step, 0], counts[step, 1] = fish, sharks
    return counts


@numba.njit(inline="always")
def _wrap(plane: np.ndarray) -> None:
    """Refresh a border one cell wide."""
    for y in range(plane.shape[0]):
        plane[y, 0], plane[y, -1] = plane[y, -2], plane[y, 1]
    for x in range(plane.shape[1]):
        plane[0, x], plane[-1, x] = plane[-2, x], plane[1, x]


@numba.njit
def predation(bordered: np.ndarray, catch_rate: float, steps: int) -> np.ndarray:
    """The stochastic rules, a byte to a cell. Prey count 1 and predators 16, so one sum counts both."""
    u8, u32 = np.uint8, np.uint32
    now = np.where(bordered == PREDATOR, u8(16), bordered).astype(np.uint8)
    new, counts = np.zeros_like(now), np.empty((steps, 2), np.int64)
    height, width = now.shape[0] - 2, now.shape[1] - 2
    threshold, lucky = u32(catch_rate * 0xFFFFFFFF), np.empty(width, np.uint8)
    streams = np.random.randint(1, 2**32, width).astype(np.uint32)
    for step in range(steps):
        _wrap(now)
        prey = predators = 0
        for y in range(height):
            for x in range(width):
                state = u32(streams[x] ^ u32(streams[x] << u32(13)))
                state = u32(state ^ (state >> u32(17)))
                streams[x] = state = u32(state ^ u32(state << u32(5)))
                lucky[x] = state < threshold
            below, row, above, result = now[y], now[y + 1], now[y + 2], new[y + 1]
            row_prey = row_predators = np.uint16(0)
            for x in range(width):
                around = u8(below[x] + below[x + 1] + below[x + 2] + row[x] + row[x + 2])
                around = u8(around + above[x] + above[x + 1] + above[x + 2])
                food, cell = u8(around & u8(15)), row[x + 1]
                caught = (cell == 1) & (around >= 16) & (lucky[x] != 0)
                is_predator = caught | ((cell == 0) & (around >= 32) & (food >= 1))
                is_prey = ((cell == 1) | ((cell == 0) & (food >= 2))) & ~is_predator
                result[x + 1] = u8(is_prey) + u8(16) * u8(is_predator)
                row_prey, row_predators = (
                    np.uint16(row_prey + is_prey),
                    np.uint16(row_predators + is_predator),
                )
            prey, predators = prey + row_prey, predators + row_predators
        counts[step, 0], counts[step, 1] = prey, predators
        now, new = new, now
    return counts


@numba.njit
def rule_30(words: np.ndarray, steps: int) -> np.ndarray:
    """64 cells to a word, lowest bit first."""
    count, one, last = len(words), np.uint64(1), np.uint64(63)
    now, new = np.zeros(count + 2, np.uint64), np.zeros(count + 2, np.uint64)
    now[1:-1] = words
    for _ in range(steps):
        now[0], now[-1] = now[-2], now[1]
        for i in range(count):
            left, right = (now[i + 1] << one) | (now[i] >> last), (now[i + 1] >> one) | (now[i + 2] << last)
            new[i + 1] = left ^ (now[i + 1] | right)
        now, new = new, now
    return now[1:-1]


@numba.njit(fastmath=True)
def gray_scott(bordered: np.ndarray, rates: np.ndarray, steps: int) -> np.ndarray:
    """Both chemicals in one pass, in float32."""
    diffusion_a, diffusion_b, feed, kill = rates
    one, four = np.float32(1), np.float32(4)
    a, b, new_a, new_b = bordered[0].copy(), bordered[1].copy(), bordered[0].copy(), bordered[1].copy()
    for _ in range(steps):
        _wrap(a)
        _wrap(b)
        for y in range(a.shape[0] - 2):
            for x in range(a.shape[1] - 2):
                u, v = a[y + 1, x + 1], b[y + 1, x + 1]
                around_a = a[y, x + 1] + a[y + 2, x + 1] + a[y + 1, x] + a[y + 1, x + 2]
                around_b = b[y, x + 1] + b[y + 2, x + 1] + b[y + 1, x] + b[y + 1, x + 2]
                new_a[y + 1, x + 1] = u + diffusion_a * (around_a - four * u) - u * v * v + feed * (one - u)
                new_b[y + 1, x + 1] = v + diffusion_b * (around_b - four * v) + u * v * v - (feed + kill) * v
        a, b, new_a, new_b = new_a, new_b, a, b
    return b[1:-1, 1:-1]
