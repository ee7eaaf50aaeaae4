"""The scenario keys of the kinetic model."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from kinetic.grid import Grid
from kinetic.initial import Initial, StoredState, parts_of
from kinetic.runtime.errors import suggest
from kinetic.runtime.scenario import Scenario, Section, Summary, Time
from kinetic.runtime.values import Angle, Name, NonNegative, Positive

if TYPE_CHECKING:
    from kinetic.runtime.devices import Hardware
    from kinetic.runtime.runfile import Run
    from kinetic.simulation import KineticSimulation


class KineticTime(Time):
    step: Positive | None = None
    tolerance: Annotated[float, Field(ge=1e-14, le=0.1)] = 1e-4


class Numerics(Section):
    rank_tolerance: Annotated[float, Field(ge=0, lt=1)] = 1e-3
    transform: Literal["auto", "fft", "matrix"] = "auto"


class Output(Section):
    distribution: bool = True


class Vision(Section):
    """The field of vision: `steepness` is the paper's a, and `blind_zone` its b."""

    steepness: Annotated[float, Field(gt=0, le=1000)] = 10.0
    blind_zone: Angle


class Interaction(Section):
    """One reason to turn. The paper's symbols: strength q, radius d, width m, turn k, spread σ."""

    kind: Literal["repulsion", "attraction", "alignment"]
    source: str | None = None
    strength: NonNegative
    radius: NonNegative = 0.0
    width: Positive
    turn: float
    spread: Annotated[Angle, Field(ge=1e-3, le=100)] = 0.2

    @model_validator(mode="after")
    def _turn_suits_kind(self) -> Self:
        low, high = (-1, 0) if self.kind == "repulsion" else (0, 1)
        if not low <= self.turn <= high:
            raise ValueError(f"`turn` must be between {low} and {high} for {self.kind}, but is {self.turn:g}")
        return self


class Species(Section):
    """One population. With a `course` it is rigid: it keeps its shape and moves that way."""

    speed: NonNegative
    course: Angle | None = None
    vision: Vision | None = None
    initial: Initial
    interactions: dict[Name, Interaction] = Field(default_factory=dict)

    @property
    def rigid(self) -> bool:
        return self.course is not None

    @model_validator(mode="after")
    def _rigid_species_do_not_turn(self) -> Self:
        if self.rigid and self.interactions:
            raise ValueError("a species with a `course` is rigid; remove that or its `interactions`")
        return self


class KineticScenario(Scenario):
    """A run of the nonlocal kinetic model of Fetecau and Meskas."""

    model: Literal["kinetic"] = "kinetic"
    time: KineticTime
    grid: Grid = Field(default_factory=Grid)
    numerics: Numerics = Field(default_factory=Numerics)
    output: Output = Field(default_factory=Output)
    species: Annotated[dict[Name, Species], Field(min_length=1)]

    benchmark_sizes: ClassVar[tuple[int, ...]] = (32, 48, 64)

    @model_validator(mode="after")
    def _interactions_make_sense(self) -> Self:
        for name, species in self.species.items():
            for label, interaction in species.interactions.items():
                key = f"species.{name}.interactions.{label}"
                if interaction.source not in (None, *self.species):
                    hint = suggest(str(interaction.source), self.species)
                    raise ValueError(f"{key}.source: there is no species '{interaction.source}'. {hint}")
                if interaction.radius + interaction.width > 10 * self.grid.length:
                    raise ValueError(
                        f"{key}: `radius` and `width` span over ten times grid.length; lower them"
                    )
        return self

    def build(self, hardware: Hardware) -> KineticSimulation:
        from kinetic.simulation import build_simulation

        return build_simulation(self, hardware)

    def memory(self, hardware: Hardware) -> int:
        from kinetic.footprint import peak_bytes

        return peak_bytes(self, self.grid, hardware)

    def memory_remedy(self, hardware: Hardware, available: int) -> str:
        from kinetic.footprint import what_would_fit

        return what_would_fit(self, hardware, available)

    def benchmark_overrides(self, size: int) -> dict[str, Any]:
        return {"grid.points": size, "time.end": 0.02, "time.step": 0.002, "time.snapshots": 1}

    def summarise(self, run: Run) -> Summary:
        return {
            f"{name}_{measure}": float(run.at(f"{name}_{measure}", -1))
            for name in self.species
            for measure in ("mass", "polarisation", "angular_momentum")
        }

    def input_readers(self) -> dict[str, Callable[[], np.ndarray]]:
        return {
            part.label(name): partial(part.read, name, self.grid, species.rigid)
            for name, species in self.species.items()
            for part in parts_of(species.initial)
            if isinstance(part, StoredState)
        }
