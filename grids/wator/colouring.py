"""Colouring the torus so that cells of one colour are at least three moves apart.

An animal reads and changes only its own cell and the four beside it. So those on one colour cannot affect
each other, and moving them all at once is the same as moving them one by one.
"""

import numpy as np
from jaxtyping import Int, UInt8


def colour_cells(height: int, width: int) -> UInt8[np.ndarray, "y x"]:
    """Colours counted from 0: eight on any grid of 14 x 14 or more, and at most 25 on a smaller one."""
    for transposed, (rows, columns) in enumerate([(height, width), (width, height)]):
        along_x, along_y = _stretched(columns, stride=1), _stretched(rows, stride=3)
        if along_x is not None and along_y is not None:
            colours = (along_y[:, None] + along_x[None, :]) % 8
            return colours.T if transposed else colours
    along_x, along_y = _ring(width), _ring(height)
    return (along_y[:, None] * (along_x.max() + 1) + along_x[None, :]).astype(np.uint8)


def _stretched(length: int, stride: int) -> UInt8[np.ndarray, " cell"] | None:
    """`stride * i` modulo 8, with a few strides longer by one so that it closes round the ring.

    The colour (x + 3y) mod 8 stays valid with strides of 1 or 2 along x and 3 or 4 along y, since no two
    of them add or cancel to a multiple of 8, so long as no 4 follows another.
    """
    longer = -stride * length % 8
    if longer > (length if stride == 1 else length // 2):
        return None
    cell = np.arange(length, dtype=np.int64)
    return ((stride * cell + longer * cell // length) % 8).astype(np.uint8)


def _ring(length: int) -> Int[np.ndarray, " cell"]:
    """Colours round a ring that differ within two cells: blocks of three, and up to two blocks of four."""
    if length <= 5:
        return np.arange(length)
    fours = 4 * (length % 3)
    return np.concatenate([np.arange(fours) % 4, np.arange(length - fours) % 3])
