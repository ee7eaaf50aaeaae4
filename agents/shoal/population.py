"""A species in arrays of fixed capacity. The living come first, so work stops at the last of them."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from agents.chance import Keys
from agents.ensemble import ceil_div
from agents.geometry import Vector, select

BLOCK = 128  # animals whose pairs are worked on at once; the arrays hold whole blocks

Tree = TypeVar("Tree")


class Animals(NamedTuple):
    position: Vector  # (slot,)
    velocity: Vector
    age: Int[Array, " slot"]
    hunger: Int[Array, " slot"]  # steps since the last meal
    memory: Float[Array, "slot number"]


class Population(NamedTuple):
    animals: Animals
    count: Int[Array, ""]
    unborn: Int[Array, ""]  # the young so far for whom there was no room

    @property
    def alive(self) -> Bool[Array, " slot"]:
        return jnp.arange(len(self.animals.age), dtype=jnp.int32) < self.count

    def changed(self, **arrays: Vector | Array) -> "Population":
        return self._replace(animals=self.animals._replace(**arrays))  # type: ignore[arg-type]


class Torus(NamedTuple):
    length: Float[Array, ""]

    def wrap(self, position: Vector) -> Vector:
        """Into [0, length)."""

        def one(coordinate: Array) -> Array:
            wrapped = coordinate - self.length * jnp.floor(coordinate / self.length)
            return jnp.where((wrapped < 0) | (wrapped >= self.length), 0, wrapped)  # by rounding, at the seam

        return jax.tree.map(one, position)

    def offsets(self, origins: Vector, others: Vector) -> Vector:
        """From each of `origins` to the nearest image of each of `others`, as (other, origin)."""
        half = self.length / 2

        def one(gap: Array) -> Array:
            return jnp.where(gap > half, gap - self.length, jnp.where(gap < -half, gap + self.length, gap))

        return jax.tree.map(one, others[:, None] - origins[None])


def slots_for(capacity: int) -> int:
    return BLOCK * ceil_div(capacity, BLOCK)


def block(tree: Tree, number: Int[Array, ""]) -> Tree:
    return jax.tree.map(
        lambda rows: jax.lax.dynamic_slice_in_dim(rows, number * BLOCK, BLOCK, allow_negative_indices=False), tree
    )


def over_pairs(
    count: Int[Array, ""],
    other_count: Int[Array, ""],
    add: Callable[[Tree, Array, Array], Tree],
    blank: Tree,
) -> Tree:
    """A result for each slot of `blank`, built up by `add(so_far, own block, other block)` over the living."""

    def own_block(own: Array, results: Tree) -> Tree:
        blocks = ceil_div(other_count, BLOCK)
        rows = jax.lax.fori_loop(0, blocks, lambda other, rows: add(rows, own, other), block(results, own))
        return jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, own * BLOCK, 0), results, rows
        )

    return jax.lax.fori_loop(0, ceil_div(count, BLOCK), own_block, blank)


def renew(
    population: Population,
    dying: Bool[Array, " slot"],
    breed_time: Int[Array, ""],
    capacity: Int[Array, ""],
    birth_distance: Float[Array, ""],
    torus: Torus,
    keys: Keys,
) -> Population:
    """Close the ranks of the survivors, and put their young behind them as far as there is room."""
    slots = len(dying)
    slot = jnp.arange(slots, dtype=jnp.int32)
    surviving = population.alive & ~dying
    breeding = surviving & (jax.lax.rem(population.animals.age, breed_time) == 0)
    chosen = jnp.concatenate([surviving, breeding])
    place = jnp.cumsum(chosen, dtype=jnp.int32)
    survivors, wanted = place[slots - 1], place[-1]
    source = jnp.zeros_like(slot).at[jnp.where(chosen, place - 1, slots)].set(jnp.tile(slot, 2), mode="drop")
    animals = jax.tree.map(lambda rows: rows.at[source].get(mode="promise_in_bounds"), population.animals)

    young = slot >= survivors
    apart = Vector.towards(jnp.pi * keys.centred(birth_distance.dtype, slots)) * birth_distance
    animals = Animals(
        select(young, torus.wrap(animals.position + apart), animals.position),
        animals.velocity,
        jnp.where(young, 0, animals.age),
        jnp.where(young, 0, animals.hunger),
        jnp.where(young[:, None], 0, animals.memory),
    )
    count = jnp.minimum(wanted, capacity)
    return Population(animals, count, jnp.minimum(population.unborn + wanted - count, 2**30))
