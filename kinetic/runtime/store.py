"""Writing a run file.

Every dataset and attribute is made before the first step, so a frame only fills bytes that already have
their place, and a killed writer cannot leave HDF5's indexes half changed. A finite `time[i]`, written
last, commits frame i.
"""

import math
import os
import shutil
from collections.abc import Mapping
from pathlib import Path

import h5py
import numpy as np

from kinetic.runtime.errors import InputError
from kinetic.runtime.memory import format_bytes
from kinetic.runtime.runfile import FORMAT_VERSION
from kinetic.runtime.simulation import Field, Frame, Layout, Slab

# Text that changes during a run has a fixed size, so that it too is rewritten in place.
CHANGING_TEXT = {"status": 16, "message": 1024, "warnings": 4096}
CHUNK_BYTES = 2**28  # HDF5 refuses chunks of 4 GiB, so a large frame takes several


def check_output(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file with -o.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Pass --overwrite to replace it, or name another with -o.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Create it, or name another with -o.")


class Store:
    """An open run file, to which frames are committed in order."""

    def __init__(self, path: Path, layout: Layout, frames: int, attributes: Mapping[str, str]) -> None:
        sizes = {"time": frames} | {name: len(axis.values) for name, axis in layout.axes.items()}
        _require_space(path, layout, sizes)
        draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
        try:
            with h5py.File(draft, "w", track_order=True, locking=False) as file:
                _preallocate(file, layout, sizes, attributes)
            draft.replace(path)
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error}") from None
        finally:
            draft.unlink(missing_ok=True)
        self._file = h5py.File(path, "r+", locking=False, rdcc_nbytes=0)
        self._time_axes = {
            name: field.axes.index("time") for name, field in layout.fields.items() if "time" in field.axes
        }
        self.committed = 0

    def commit(self, time: float, frame: Frame) -> None:
        for name, value in frame.items():
            if isinstance(value, Slab):
                rows = np.asarray(value.values)
                span = slice(value.start, value.start + rows.shape[value.axis])
                self._file[name][(*[slice(None)] * value.axis, span)] = rows
            else:
                self._file[name][(*[slice(None)] * self._time_axes[name], self.committed)] = np.asarray(value)
        self._file.flush()
        self._file["time"][self.committed] = time
        self._file.flush()
        self.committed += 1

    def set_text(self, name: str, text: str) -> None:
        size = CHANGING_TEXT[name]
        whole_characters = text.encode()[:size].decode(errors="ignore").encode()
        self._file.attrs.modify(name, np.array(whole_characters, h5py.string_dtype(length=size)))
        self._file.flush()

    def close(self, status: str, message: str = "") -> None:
        """Record how the run ended, and trim the frames it never wrote."""
        self.set_text("message", message)
        self.set_text("status", status)
        if self.committed < len(self._file["time"]):
            for name, axis in {**self._time_axes, "time": 0}.items():
                self._file[name].resize(self.committed, axis=axis)
        self._file.close()


def _require_space(path: Path, layout: Layout, sizes: Mapping[str, int]) -> None:
    """The file is sparse, so a full disk would otherwise show only hours into the run."""
    needed = sum(
        np.dtype(field.dtype).itemsize * math.prod(sizes[axis] for axis in field.axes)
        for field in layout.fields.values()
    )
    free = shutil.disk_usage(path.parent).free
    if needed > free:
        raise InputError(
            f"{path} would take {format_bytes(needed)}, and its disk has {format_bytes(free)} free. "
            "Lower time.snapshots, or write elsewhere with -o."
        )


def _preallocate(
    file: h5py.File, layout: Layout, sizes: Mapping[str, int], attributes: Mapping[str, str]
) -> None:
    file.attrs["format_version"] = FORMAT_VERSION
    file.attrs.update(attributes)
    for name, size in CHANGING_TEXT.items():
        file.attrs[name] = np.array(b"running" if name == "status" else b"", h5py.string_dtype(length=size))

    _create(file, "time", Field(("time",), np.float64, "time"), sizes).make_scale("time")
    for name, axis in layout.axes.items():
        coordinate = file.create_dataset(name, data=axis.values, track_order=True)
        coordinate.attrs["long_name"] = axis.long_name
        coordinate.make_scale(name)
    for name, field in layout.fields.items():
        dataset = _create(file, name, field, sizes)
        for dimension, axis_name in zip(dataset.dims, field.axes, strict=True):
            dimension.attach_scale(file[axis_name])


def _create(file: h5py.File, name: str, field: Field, sizes: Mapping[str, int]) -> h5py.Dataset:
    shape, dtype = tuple(sizes[axis] for axis in field.axes), np.dtype(field.dtype)
    timed = "time" in field.axes
    # Small datasets show what is unwritten as NaN or -1. Filling the large ones would write them twice.
    marked = not timed or field.axes[-1] == "time"
    early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    dataset = file.create_dataset(
        name,
        shape,
        dtype,
        chunks=_frame_chunks(shape, field.axes.index("time"), dtype.itemsize) if timed else None,
        maxshape=tuple(None if axis == "time" else sizes[axis] for axis in field.axes) if timed else None,
        fillvalue={"f": np.nan, "i": -1}.get(dtype.kind, 0) if marked else None,
        fill_time="alloc" if marked else "never",
        dcpl=early,
        track_order=True,
    )
    dataset.attrs["long_name"] = field.long_name
    return dataset


def _frame_chunks(shape: tuple[int, ...], time_axis: int, itemsize: int) -> tuple[int, ...]:
    chunks = [*shape[:time_axis], 1, *shape[time_axis + 1 :]]
    for axis in range(len(shape)):
        if itemsize * math.prod(chunks) > CHUNK_BYTES:
            chunks[axis] = 1
    return tuple(chunks)
