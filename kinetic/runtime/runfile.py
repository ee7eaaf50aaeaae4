"""Reading a run file, finished or not. Only committed frames are visible."""

import tomllib
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np
from jaxtyping import Float

from kinetic.runtime.errors import InputError, suggest
from kinetic.runtime.scenario import Scenario
from kinetic.runtime.validation import validate

FORMAT_VERSION = 1


class Run:
    """An open run file: `run["prey_mass"]` is a whole dataset, `run.at("prey_density", 3)` one frame."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        if not self.path.is_file():
            raise InputError(f"There is no run file {self.path}.")
        try:
            self.file = h5py.File(self.path, "r", locking=False)
        except OSError as error:
            raise InputError(f"{self.path} cannot be read as HDF5: {error}") from None
        self.attributes: dict[str, Any] = {name: _plain(value) for name, value in self.file.attrs.items()}
        if not {"format_version", "model", "scenario"} <= self.attributes.keys() or "time" not in self.file:
            self.file.close()
            raise InputError(f"{self.path} is an HDF5 file, but not one that `kinetic solve` wrote.")
        time = self.file["time"][:]
        self.times: Float[np.ndarray, " time"] = time[np.isfinite(time)]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.file.close()

    @cached_property
    def scenario(self) -> Scenario:
        return validate(tomllib.loads(self.attributes["scenario"]), self.path.parent)

    def names(self) -> list[str]:
        return [name for name, item in self.file.items() if isinstance(item, h5py.Dataset)]

    def __contains__(self, name: str) -> bool:
        return name in self.file

    def axes(self, name: str) -> tuple[str, ...]:
        dataset = self._dataset(name)
        if dataset.is_scale:
            return (name,)
        return tuple(dimension[0].name.removeprefix("/") for dimension in dataset.dims)

    def shape(self, name: str) -> tuple[int, ...]:
        sizes = zip(self.axes(name), self._dataset(name).shape, strict=True)
        return tuple(len(self.times) if axis == "time" else size for axis, size in sizes)

    def long_name(self, name: str) -> str:
        return _plain(self._dataset(name).attrs["long_name"])

    def __getitem__(self, name: str) -> np.ndarray:
        return self._dataset(name)[tuple(slice(size) for size in self.shape(name))]

    def at(self, name: str, frame: int) -> np.ndarray:
        """One frame of a dataset. Negative frames count back from the last committed one."""
        before = [slice(None)] * self.axes(name).index("time")
        return self._dataset(name)[(*before, range(len(self.times))[frame])]

    def _dataset(self, name: str) -> h5py.Dataset:
        if name not in self:
            raise InputError(f"{self.path} has no dataset '{name}'. {suggest(name, self.names())}")
        return self.file[name]


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value.decode(errors="replace") if isinstance(value, bytes) else value
