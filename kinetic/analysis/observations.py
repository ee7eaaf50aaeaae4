"""Reading observed densities from a run file, or from any HDF5 file with the same datasets."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from jaxtyping import Float

from kinetic.runtime.errors import InputError
from kinetic.runtime.memory import require_bytes


class Observations(NamedTuple):
    times: Float[np.ndarray, " time"]
    y: Float[np.ndarray, " y"]
    x: Float[np.ndarray, " x"]
    densities: dict[str, Float[np.ndarray, "time y x"]]  # NaN where nothing was observed


def read_observations(path: Path, species: Iterable[str], length: float) -> Observations:
    if not path.is_file():
        raise InputError(f"There is no data file {path}.")
    try:
        with h5py.File(path, "r", locking=False) as file:
            return _read(file, list(species), length)
    except OSError as error:
        raise InputError(f"{path} cannot be read as HDF5: {error}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read(file: h5py.File, species: list[str], length: float) -> Observations:
    times = _numbers(file, "time", ("time",))
    kept = np.isfinite(times)  # an unfinished run marks its unwritten frames with NaN
    if not kept.any() or times[kept][0] < 0 or times[kept][-1] <= 0 or (np.diff(times[kept]) <= 0).any():
        raise InputError("`time` must rise, from 0 or later, and hold a time after 0.")
    present = [name for name in species if f"{name}_density" in file]
    if not present:
        raise InputError(f"it needs one of the datasets {', '.join(f'{name}_density' for name in species)}.")

    densities = {name: _numbers(file, f"{name}_density", ("time", "y", "x")) for name in present}
    _, rows, columns = densities[present[0]].shape
    y, x = _coordinates(file, "y", rows, length), _coordinates(file, "x", columns, length)
    for name, density in densities.items():
        if density.shape != (shape := (len(times), len(y), len(x))):
            raise InputError(f"{name}_density has shape {density.shape}, but time, y and x make {shape}.")
        if np.isinf(density[kept]).any() or not np.nansum(density[kept]) > 0:
            raise InputError(f"{name}_density must be finite or NaN, with a positive sum.")
    return Observations(times[kept], y, x, {name: density[kept] for name, density in densities.items()})


def _coordinates(file: h5py.File, name: str, count: int, length: float) -> Float[np.ndarray, " x"]:
    """Without a dataset of its own, an axis spans the box as a run's does."""
    if name not in file or "not a netCDF variable" in str(file[name].attrs.get("NAME")):
        return length * (np.arange(count) / count - 0.5)
    values = _numbers(file, name, (name,))
    if not np.abs(values).max(initial=0) <= length / 2 * (1 + 1e-6):
        raise InputError(f"`{name}` must lie within ±{length / 2:g}, half of the scenario's grid.length.")
    return values


def _numbers(file: h5py.File, name: str, axes: tuple[str, ...]) -> np.ndarray:
    dataset = file.get(name)
    if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "iuf" or dataset.ndim != len(axes):
        raise InputError(f"it needs a dataset `{name}` of real numbers, with axes ({', '.join(axes)}).")
    require_bytes(32 * dataset.size, f"Keep fewer frames of {name}.")
    return dataset[...].astype(np.float64)
