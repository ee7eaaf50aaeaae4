"""Reading the arrays that scenarios name as input files."""

from pathlib import Path

import numpy as np

from kinetic.runtime.errors import InputError


def read_npy(path: str | Path, key: str) -> np.ndarray:
    """The finite real array in a `.npy` file. `key` is the scenario key that named it, for errors."""
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{key}: {path} cannot be read as a .npy array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{key}: {path} holds {array.dtype}; save real numbers.")
    if not np.isfinite(array).all():
        raise InputError(f"{key}: {path} holds NaN or infinite values; replace them.")
    return np.array(array)
