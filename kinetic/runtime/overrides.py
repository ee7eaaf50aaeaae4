"""Changing a scenario by dotted key, as `--set` does."""

import tomllib
from collections.abc import Iterable, Mapping
from copy import deepcopy
from typing import Any

from kinetic.runtime.errors import InputError


def parse_value(text: str) -> Any:
    """A TOML value, or else the bare word itself."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    overrides = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set takes KEY=VALUE, such as grid.points=96, but got '{assignment}'.")
        overrides[key.strip()] = parse_value(value)
    return overrides


def apply_overrides(table: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of `table` with each dotted key set. A number in a key indexes a list; None removes a key."""
    result = deepcopy(dict(table))
    for key, value in overrides.items():
        *parents, last = key.split(".")
        holder: Any = result
        for part in parents:
            index = _index(holder, part, key)
            holder = holder.setdefault(index, {}) if isinstance(holder, dict) else holder[index]
        index = _index(holder, last, key)
        if value is None and isinstance(holder, dict):
            holder.pop(index, None)
        else:
            holder[index] = deepcopy(value)
    return result


def _index(holder: Any, part: str, key: str) -> str | int:
    if isinstance(holder, dict):
        return part
    if not isinstance(holder, list):
        raise InputError(f"{key}: cannot set '{part}' inside the plain value {holder!r}.")
    if not part.isdecimal() or int(part) >= len(holder):
        raise InputError(f"{key}: '{part}' is not an index of this list of {len(holder)}, counted from 0.")
    return int(part)
