"""A VTKHDF sidecar for ParaView: a small file whose virtual datasets point into the run file."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import h5py
import numpy as np

from kinetic.runtime.disk import DiskFile
from kinetic.runtime.errors import InputError
from kinetic.runtime.export.sources import Sources
from kinetic.runtime.runfile import Run
from kinetic.runtime.sweep.member import MemberChoice

VTKHDF_VERSION = (2, 0)  # the first with time steps


def write_sidecar(run: Run, path: Path, member: MemberChoice | None, trial: int) -> None:
    sources = Sources(run, path, member, trial)
    with closing(DiskFile(path, create=True)) as disk, disk.as_hdf5("w") as file:
        root = file.create_group("VTKHDF")
        root.attrs["Version"] = VTKHDF_VERSION
        if names := _with_axes(sources, ("time", "y", "x")):
            _write_grid(root, sources, names)
        elif names := _with_axes(sources, ("time", "x")):
            _write_history(root, sources, names)
        else:
            raise InputError(f"{run.path} holds no grid and no particles for ParaView. Export it to .csv.")


def _with_axes(sources: Sources, axes: tuple[str, ...]) -> list[str]:
    return [name for name in sources.run.names() if sources.axes(name) == axes]


def _write_grid(root: h5py.Group, sources: Sources, names: Sequence[str]) -> None:
    """An image at each time. NAME_x and NAME_y also make the vector NAME, for arrows and streamlines."""
    times, y, x = sources.run.times, sources.run["y"], sources.run["x"]
    data, shape = _describe_image(root, x, y), (len(times), 1, len(y), len(x))
    for name in names:
        layout = h5py.VirtualLayout(shape, sources.dtype(name))
        layout[:, 0] = sources.select(name)
        data.create_virtual_dataset(name, layout)
        vector = name.removesuffix("_x")
        if vector != name and f"{vector}_y" in names and vector not in names:
            layout = h5py.VirtualLayout((*shape, 3), sources.dtype(name))
            layout[:, 0, :, :, 0] = sources.select(name)
            layout[:, 0, :, :, 1] = sources.select(f"{vector}_y")
            data.create_virtual_dataset(vector, layout, fillvalue=0)
    _describe_steps(root, times, np.arange(len(times)))


def _write_history(root: h5py.Group, sources: Sources, names: Sequence[str]) -> None:
    """A model on a line is one image, with time along y."""
    times, x = sources.run.times, sources.run["x"]
    data = _describe_image(root, x, times)
    for name in names:
        layout = h5py.VirtualLayout((1, len(times), len(x)), sources.dtype(name))
        layout[0] = sources.select(name)
        data.create_virtual_dataset(name, layout)


def _describe_image(root: h5py.Group, x: np.ndarray, y: np.ndarray) -> h5py.Group:
    def spacing(values: np.ndarray) -> float:
        return (float(values[-1]) - float(values[0])) / (len(values) - 1) if len(values) > 1 else 1.0

    root.attrs["Type"] = np.bytes_("ImageData")
    root.attrs["WholeExtent"] = (0, len(x) - 1, 0, len(y) - 1, 0, 0)
    root.attrs["Origin"] = (float(x[0]), float(y[0]), 0.0)
    root.attrs["Spacing"] = (spacing(x), spacing(y), 1.0)
    root.attrs["Direction"] = np.eye(3).ravel()
    return root.create_group("PointData")


def _describe_steps(root: h5py.Group, times: np.ndarray, offsets: np.ndarray) -> h5py.Group:
    """`offsets` say where each time's values begin in every array of point data."""
    steps = root.create_group("Steps")
    steps.attrs["NSteps"] = len(times)
    steps["Values"] = times
    for name in root["PointData"]:
        steps[f"PointDataOffsets/{name}"] = offsets
    return steps
