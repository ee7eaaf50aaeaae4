"""Turning a table into a scenario, or into a message that names each wrong key and its remedy."""

from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from kinetic.runtime.catalogue import find_model, models
from kinetic.runtime.errors import InputError
from kinetic.runtime.scenario import Scenario


def validate(table: Mapping[str, Any], folder: Path) -> Scenario:
    """The scenario that `table` describes, with its paths taken relative to `folder`."""
    if "model" not in table:
        raise InputError(f'model: this key is missing. Add model = "NAME", one of: {", ".join(models())}.')
    schema: type[Scenario] = resolve_name(find_model(table["model"]).scenario)
    try:
        return schema.model_validate(dict(table), context={"folder": folder})
    except ValidationError as error:
        problems = dict.fromkeys(_explain(problem, table, schema) for problem in error.errors())
        raise InputError("\n".join(problems)) from None


def _explain(problem: ErrorDetails, table: Mapping[str, Any], schema: type[BaseModel]) -> str:
    key = _dotted_key(problem, table)
    if problem["type"] == "missing":
        return f"{key}: this key is required; add it."
    if problem["type"] == "extra_forbidden":
        close = get_close_matches(str(problem["loc"][-1]), sorted(set(_known_keys(schema))), n=1)
        return f"{key}: unknown key. " + (f"Did you mean '{close[0]}'?" if close else "Remove it.")
    if problem["type"] == "value_error":
        message = str(problem["ctx"]["error"])
    else:
        message = f"{problem['msg'].removeprefix('Input ')}, but is {problem['input']!r}"
    return f"{key}: {message}" if key else message


def _dotted_key(problem: ErrorDetails, table: Any) -> str:
    """The error's location as the user wrote it, without the names pydantic gives to union members."""
    parts = []
    for depth, part in enumerate(problem["loc"], start=1):
        in_table = isinstance(table, dict) and part in table
        if in_table or (isinstance(table, list | tuple) and isinstance(part, int) and part < len(table)):
            table = table[part]
            parts.append(str(part))
        elif depth == len(problem["loc"]) and problem["type"] == "missing":
            parts.append(str(part))
    return ".".join(parts)


def _known_keys(annotation: Any) -> Iterator[str]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield name
            yield from _known_keys(field.annotation)
    for argument in get_args(annotation):
        yield from _known_keys(argument)
