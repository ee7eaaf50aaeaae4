"""The kinds of value that scenario keys take."""

import re
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo


def _whole(value: Any) -> Any:
    """Let `1e6` stand for a million, which TOML reads as a float."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _dataset_safe(name: str) -> str:
    if not re.fullmatch(r"[^\W\d_][\w-]{0,63}", name):
        raise ValueError(
            "a name starts with a letter and holds up to 64 letters, digits, underscores and hyphens"
        )
    return name


def _beside_scenario(path: str, info: ValidationInfo) -> str:
    folder = (info.context or {}).get("folder", Path.cwd())
    return str(folder / Path(path).expanduser())


Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Probability = Annotated[float, Field(ge=0, le=1)]
Integer = Annotated[int, BeforeValidator(_whole), Field(ge=-(2**31), lt=2**31)]
Count = Annotated[int, BeforeValidator(_whole), Field(ge=0, lt=2**31)]
PositiveCount = Annotated[int, BeforeValidator(_whole), Field(ge=1, lt=2**31)]
Angle = float
Point = tuple[float, float]
Name = Annotated[str, AfterValidator(_dataset_safe)]
InputPath = Annotated[str, AfterValidator(_beside_scenario)]
