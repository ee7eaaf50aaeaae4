"""The prey's four strategies. Each flees, and all but the first swerve when a predator seems near."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from agents.pursuit.body import wrapped

NAMES = ("flee", "constant-turn", "variable-turn", "feint")  # in the order of the paper's numbers
FLEE, CONSTANT_TURN, VARIABLE_TURN, FEINT = range(4)


class Swerve(NamedTuple):
    side: Float[Array, "..."]  # +1 to the left, −1 to the right, 0 while fleeing
    turned: Float[Array, "..."]  # so far, in either direction


class Evasion(NamedTuple):
    strategy: Int[Array, ""]
    trigger: Float[Array, ""]
    turn: Float[Array, ""]
    turn_back: Float[Array, ""]

    def steer(
        self, swerve: Swerve, distance: Array, bearing: Array, sharpest: Array
    ) -> tuple[Float[Array, "..."], Swerve]:
        """This step's turn, from the range and bearing of the nearest predator."""
        near = (distance < self.trigger) & (self.strategy != FLEE)
        whole = self.turn + jnp.where(self.strategy == FEINT, self.turn_back, 0)
        committed = (swerve.side != 0) & (swerve.turned < whole) & (self.strategy != VARIABLE_TURN)
        away = jnp.where(bearing > 0, -1, 1)
        side = jnp.where(committed | near, jnp.where(swerve.side == 0, away, swerve.side), 0)
        turned = jnp.where(side == 0, 0, swerve.turned)

        outward = turned < self.turn
        goal = jnp.where(outward, self.turn, whole)
        reached = jnp.minimum(turned + sharpest, goal)
        scripted = jnp.where(outward, reached - turned, turned - reached)
        proportional = sharpest * distance / self.trigger
        swerving = side * jnp.where(self.strategy == VARIABLE_TURN, proportional, scripted)
        fleeing = jnp.clip(wrapped(bearing + jnp.pi), -sharpest, sharpest)
        return jnp.where(side == 0, fleeing, swerving), Swerve(side, jnp.where(side == 0, 0, reached))
