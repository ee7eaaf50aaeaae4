"""Finding models and built-in scenarios by name.

Models are announced through the `kinetic.models` entry point, so the runtime imports none of them.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from kinetic.runtime.errors import InputError, suggest

BUILTIN_FOLDER = Path(__file__).parent.parent / "scenarios"


@dataclass(frozen=True)
class Model:
    """Where a model's parts live, as `module:name`, so that each is imported only when needed."""

    scenario: str  # its Scenario class
    plots: str  # its Plots


@cache
def models() -> dict[str, Model]:
    from importlib.metadata import entry_points  # slow to import, and `--help` has no use for it

    return {
        name: model for entry in entry_points(group="kinetic.models") for name, model in entry.load().items()
    }


def find_model(name: object) -> Model:
    if not isinstance(name, str):
        raise InputError(f"model: should be a name in quotes. {suggest('', models())}")
    if name not in models():
        raise InputError(f"model: there is no model {name!r}. {suggest(name, models())}")
    return models()[name]


def builtins() -> dict[str, Path]:
    return {path.stem: path for path in sorted(BUILTIN_FOLDER.glob("*.toml"), key=lambda path: path.stem)}


def find_builtin(name: str, also: Iterable[str] = ()) -> Path:
    """`also` are other names that the user may have meant, such as files."""
    if name not in builtins():
        raise InputError(f"There is no built-in scenario '{name}'. {suggest(name, [*builtins(), *also])}")
    return builtins()[name]


def describe_builtin(path: Path) -> str:
    """A built-in's opening comment is its one-line description."""
    return path.read_text(encoding="utf-8").partition("\n")[0].removeprefix("#").strip()
