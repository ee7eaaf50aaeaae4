"""Reading a scenario from a built-in's name or a TOML file."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kinetic.runtime.catalogue import builtins, find_builtin
from kinetic.runtime.errors import InputError
from kinetic.runtime.overrides import apply_overrides
from kinetic.runtime.scenario import Scenario
from kinetic.runtime.validation import validate

Source = Scenario | Mapping[str, Any] | str | Path


def load(source: Source, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """The scenario of a built-in's name, a TOML file, a table or another scenario, of any model.

    `overrides` maps dotted keys to values, such as `{"grid.points": 96}`.
    """
    if isinstance(source, Scenario) and not overrides:
        return source
    if isinstance(source, Scenario):
        table, folder = source.to_table(), Path.cwd()
    elif isinstance(source, Mapping):
        table, folder = dict(source), Path.cwd()
    else:
        path = _locate(source)
        table, folder = _read_toml(path), path.resolve().parent
    return validate(apply_overrides(table, overrides or {}), folder)


def _locate(source: str | Path) -> Path:
    path = Path(source)
    if path.is_file() and str(source) not in builtins():
        return path
    if path.suffix or len(path.parts) > 1:
        raise InputError(f"There is no scenario file {path}. `kinetic list` shows the built-in scenarios.")
    return find_builtin(str(source))


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, UnicodeError, tomllib.TOMLDecodeError) as error:
        raise InputError(f"{path} cannot be read as TOML: {error}") from None
