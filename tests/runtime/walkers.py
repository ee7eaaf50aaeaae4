"""The smallest model that uses the whole contract: random walkers, with their mean kept at every step."""

from dataclasses import dataclass, field
from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from kinetic.runtime.arrays import read_npy
from kinetic.runtime.catalogue import Model, models
from kinetic.runtime.scenario import Scenario
from kinetic.runtime.simulation import Axis, Field, Layout, Slab, Status
from kinetic.runtime.values import InputPath, PositiveCount


class State(NamedTuple):
    position: jax.Array
    means: jax.Array  # one for each step of the current interval
    key: jax.Array
    steps: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Walkers:
    drift: jax.Array
    limit: jax.Array
    seed: jax.Array
    start: jax.Array
    count: int = field(metadata={"static": True})
    interval: int = field(metadata={"static": True})
    end: int = field(metadata={"static": True})

    def layout(self):
        return Layout(
            axes={"walker": Axis(np.arange(self.count), "walker"), "step": Axis(np.arange(self.end), "step")},
            fields={
                "position": Field(("time", "walker"), np.float32, "position"),
                "mean": Field(("step",), np.float32, "mean position after each step"),
            },
        )

    def initial_state(self):
        key = jax.random.key_data(jax.random.key(self.seed))
        return State(jnp.zeros(self.count) + self.start, jnp.zeros(self.interval), key, jnp.int32(0))

    @partial(jax.jit, donate_argnames="state")
    def advance(self, state, frame, budget):
        def step(_, state):
            key = jax.random.fold_in(jax.random.wrap_key_data(state.key), state.steps)
            position = state.position + self.drift + jax.random.normal(key, (self.count,))
            means = state.means.at[state.steps % self.interval].set(position.mean())
            return State(position, means, state.key, state.steps + 1)

        return jax.lax.fori_loop(0, jnp.minimum(budget, frame * self.interval - state.steps), step, state)

    def status(self, state):
        frame, rest = divmod(int(state.steps), self.interval)
        failure = "The walkers left." if np.mean(state.position) > self.limit else None
        return Status(frame, rest / self.interval, int(state.steps), failure)

    def frame(self, state, index):
        means = {"mean": Slab((index - 1) * self.interval, np.array(state.means))} if index else {}
        return {"position": np.array(state.position), **means}

    def review(self, frame):
        return {"far": "The walkers are far."} if frame["position"].mean() > self.limit / 2 else {}


class WalkersScenario(Scenario):
    model: Literal["walkers"] = "walkers"
    count: PositiveCount = 100
    drift: float = 1.0
    limit: float = 1e30
    start: InputPath | None = None  # a .npy file of positions

    def build(self, hardware):
        start = np.float32(self.inputs()[self.start] if self.start else 0)
        numbers = np.float32(self.drift), np.float32(self.limit), np.int32(self.seed), start
        return Walkers(*numbers, self.count, round(self.time.interval), round(self.time.end))

    def memory(self, hardware):
        return 16 * self.count

    def input_readers(self):
        return {self.start: lambda: read_npy(self.start, "start")} if self.start else {}


MODEL = Model("tests.runtime.walkers:WalkersScenario", "")

if __name__ == "__main__":  # the command line, with this model added
    from cli.main import main

    models()["walkers"] = MODEL
    main()
