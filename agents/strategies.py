"""The scenario keys that choose a strategy: by name, by a paper's number, or as a Python function.

A scenario holds only text. A function is kept in this process under a label, and a label is only ever
looked up there, so nothing that a file names is imported or run.
"""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, Field, model_validator

from kinetic.runtime.errors import InputError, suggest
from kinetic.runtime.scenario import Section
from kinetic.runtime.values import PositiveCount

PREFIX = "python:"
MOST_ANIMALS = 10_000  # of one species in a hunt, where every pair is examined in each of 64 lanes or more


@dataclass(frozen=True, eq=False)
class UserStrategy:
    """Equal only to itself, so that passing a function again traces it again, with its current globals."""

    label: str
    function: Callable[..., Any]


Strategy = str | UserStrategy
Choice = str | tuple[str, ...]  # one for all the animals of a species, or one for each

_passed: dict[str, UserStrategy] = {}


def _register(function: Callable[..., Any]) -> str:
    stem = PREFIX + getattr(function, "__name__", type(function).__name__)
    if code := getattr(function, "__code__", None):  # so that a run is not resumed with an edited function
        numbers = [value for value in code.co_consts if isinstance(value, int | float)]
        stem += f"@{zlib.crc32(code.co_code + repr((code.co_names, numbers)).encode()):08x}"
    labels = (stem if number == 1 else f"{stem}-{number}" for number in count(1))
    label = next(label for label in labels if label not in _passed or _passed[label].function == function)
    _passed[label] = UserStrategy(label, function)
    return label


def strategy_key(*names: str, numbered: bool = False, each: bool = True) -> Any:
    """The type of a key that takes one of `names` or a function; with `each`, also a list of those."""

    def one(value: Any) -> str:
        if callable(value):
            return _register(value)
        if isinstance(value, str) and (value in names or value.startswith(PREFIX)):
            return value
        if numbered and str(value) in map(str, range(len(names))):
            return names[int(value)]
        numbers = f" The paper's numbers 0 to {len(names) - 1} stand for these." if numbered else ""
        raise ValueError(f"there is no strategy {value!r}. {suggest(str(value), names)}{numbers}")

    def choose(value: Any) -> Choice:
        return tuple(map(one, value)) if each and isinstance(value, tuple) and value else one(value)

    return Annotated[Choice, BeforeValidator(choose)]


class Species(Section):
    """Animals that follow one strategy, or one each. A list of strategies settles their count."""

    usual_count: ClassVar[int] = 1

    count: Annotated[PositiveCount, Field(le=MOST_ANIMALS)] | None = None
    strategy: Choice

    @model_validator(mode="after")
    def _has_one_strategy_each(self) -> Self:
        if not isinstance(self.strategy, str) and len(self.strategy) != self.animals:
            raise ValueError(
                f"count is {self.count} but strategy lists {len(self.strategy)}. Give one, or one for each."
            )
        return self

    @property
    def animals(self) -> int:
        return self.count or (self.usual_count if isinstance(self.strategy, str) else len(self.strategy))

    def strategies(self, section: str) -> tuple[Strategy, ...]:
        return resolve(self.strategy, self.animals, f"{section}.strategy")


def resolve(choice: Choice, animals: int, key: str) -> tuple[Strategy, ...]:
    """Each animal's strategy."""
    labels: Sequence[str] = [choice] * animals if isinstance(choice, str) else choice
    for label in labels:
        if label.startswith(PREFIX) and label not in _passed:
            raise InputError(
                f"{key}: '{label}' stands for a Python function, and Kinetic never loads code that a file "
                f'names. Pass the function itself: kinetic.load(scenario, {{"{key}": function}}).'
            )
    return tuple(_passed.get(label, label) for label in labels)


def any_from_user(strategies: Sequence[Strategy]) -> bool:
    return any(isinstance(strategy, UserStrategy) for strategy in strategies)
