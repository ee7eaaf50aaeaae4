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

    @property
    def turn_range(self) -> tuple[int, int]:
        return (-1, 0) if self.kind == "repulsion" else (0, 1)

    @model_validator(mode="after")
    def _turn_suits_kind(self) -> Self:
        low, high = self.turn_range
        if not low <= self.turn <= high:
            raise ValueError(f"`turn` must be between {low} and {high} for {self.kind}, but is {self.turn:g}")
        return self


class Feeding(Section):
    """The species eats `source`, within a distance kernel of this `radius` and `width`."""

    source: str
    rate: NonNegative
    efficiency: NonNegative = 1.0
    radius: NonNegative = 0.0
    width: Positive


class Species(Section):
    """One population. With a `course` it is rigid: it keeps its shape and moves that way."""

    speed: NonNegative
    course: Angle | None = None
    vision: Vision | None = None
    initial: Initial
    interactions: dict[Name, Interaction] = Field(default_factory=dict)
    birth: NonNegative | None = None
    death: NonNegative | None = None
    capacity: Positive | None = None
    feeding: dict[Name, Feeding] = Field(default_factory=dict)

    @property
    def rigid(self) -> bool:
        return self.course is not None

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.rigid and self.interactions:
            raise ValueError("a species with a `course` is rigid; remove that or its `interactions`")
        if self.capacity is not None and self.birth is None:
            raise ValueError("`capacity` is the density at which births stop; add a `birth` rate")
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
    def _kernels_make_sense(self) -> Self:
        for name, species in self.species.items():
            tables: dict[str, Interaction | Feeding] = {
                **{
                    f"species.{name}.interactions.{label}": each
                    for label, each in species.interactions.items()
                },
                **{f"species.{name}.feeding.{label}": each for label, each in species.feeding.items()},
            }
            for key, table in tables.items():
                if table.source not in (None, *self.species):
                    hint = suggest(str(table.source), self.species)
                    raise ValueError(f"{key}.source: there is no species '{table.source}'. {hint}")
                if table.radius + table.width > 10 * self.grid.length:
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

    def frame_bytes(self, hardware: Hardware) -> int:
        headings = self.grid.headings if self.output.distribution else 0
        fields = sum(3 + (0 if species.rigid else headings) for species in self.species.values())
        return fields * self.grid.points**2 * hardware.dtype.itemsize

    def cpu_devices(self) -> int:
        # XLA shares the operator's small loops badly between cores, so each core takes whole ranks instead.
        turns = any(species.interactions for species in self.species.values())
        return 4 if turns and self.grid.size > 2**15 else 1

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
