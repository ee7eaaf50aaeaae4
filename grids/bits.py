"""Lattices of single bits, 32 cells to a word, so that one instruction updates 32 cells.

Cell (y, x) is bit `x % 32` of word `[x // 32, y]`. Words come first because that leaves the long axis
contiguous, where it vectorises. The spare bits of the last word are always zero.
"""

from functools import reduce
from operator import or_
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Int32, Shaped, UInt8, UInt32

WORD = 32

Bits: TypeAlias = UInt32[Array, "word y"]
Digits: TypeAlias = UInt32[Array, "digit word y"]  # a whole number in each cell, lowest binary digit first


def word_count(width: int) -> int:
    return -(-width // WORD)


def pack(cells: Shaped[np.ndarray, "*batch y x"]) -> UInt32[np.ndarray, "*batch word y"]:
    """A set bit for each cell that is not zero."""
    octets = np.packbits(cells, axis=-1, bitorder="little")
    whole_words = np.zeros((*octets.shape[:-1], 4 * word_count(cells.shape[-1])), np.uint8)
    whole_words[..., : octets.shape[-1]] = octets
    return np.ascontiguousarray(whole_words.view("<u4").swapaxes(-1, -2))


def unpack(words: UInt32[ArrayLike, "*batch word y"], width: int) -> UInt8[np.ndarray, "*batch y x"]:
    rows = np.ascontiguousarray(np.asarray(words, "<u4").swapaxes(-1, -2))
    return np.unpackbits(rows.view(np.uint8), axis=-1, count=width, bitorder="little")


def select(mask: Array, chosen: Array, otherwise: Array) -> Array:
    """`jnp.where`, bit by bit."""
    return otherwise ^ (mask & (chosen ^ otherwise))


def digit_masks(number: ArrayLike, digits: int) -> UInt32[Array, " digit"]:
    """The binary digits of a number, lowest first, each repeated to fill a word."""
    return -((jnp.asarray(number, jnp.uint32) >> jnp.arange(digits, dtype=jnp.uint32)) & 1)


def population(bits: Bits) -> Int32[Array, ""]:
    return jax.lax.population_count(bits).astype(jnp.int32).sum(dtype=jnp.int32)


def in_use(width: int) -> UInt32[np.ndarray, "word 1"]:
    """The bits that stand for cells."""
    return pack(np.ones((1, width), bool))


def neighbour(bits: UInt32[Array, "*batch word y"], dx: int, dy: int, width: int) -> Array:
    """At each cell, the one that is (dx, dy) away on the torus. Each offset is -1, 0 or 1."""
    bits = jnp.roll(bits, -dy, axis=-1) if dy else bits
    if not dx:
        return bits
    words = np.arange(word_count(width))
    last = np.where(words == words[-1], (width - 1) % WORD, WORD - 1).astype(np.uint32)  # bit in use
    column = (1,) * (bits.ndim - 2) + (-1, 1)
    # Indexing, since XLA would fuse a roll into the arithmetic and then fail to vectorise it on a CPU.
    adjacent = bits.at[..., np.roll(words, -dx), :].get(mode="promise_in_bounds")
    if dx == 1:
        return (bits >> 1) | ((adjacent & 1) << last.reshape(column))
    return ((bits << 1) & in_use(width).reshape(column)) | (adjacent >> np.roll(last, 1).reshape(column))


def pack_numbers(numbers: UInt32[np.ndarray, "y x"], digits: int) -> UInt32[np.ndarray, "digit word y"]:
    return np.stack([pack(numbers & (1 << place) != 0) for place in range(digits)])


def equals(numbers: Digits, number: ArrayLike) -> Bits:
    """The cells that hold `number`, or its lowest digits if it has too many."""
    masks = digit_masks(number, len(numbers))
    return ~reduce(or_, (numbers[place] ^ masks[place] for place in range(len(numbers))))


def assign(numbers: Digits, cells: Bits, number: ArrayLike) -> Digits:
    """`numbers`, with `number` written into the given cells."""
    return select(cells[None], digit_masks(number, len(numbers))[:, None, None], numbers)
