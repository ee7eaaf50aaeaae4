"""Pictures of a kinetic run: each species' density with heading arrows, and the diagnostics."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from kinetic.diagnostics import NEGATIVE_LIMIT, TAIL_LIMIT
from kinetic.runtime.errors import InputError, suggest
from kinetic.runtime.figures import PlotOptions, Plots, new_figure
from kinetic.runtime.runfile import Run

PANEL_INCHES = 2.1
ARROWS_PER_SIDE = 16


def overview(run: Run, options: PlotOptions) -> Figure:
    names, frames = _species(run, options), options.frames(run, 5)
    figure = new_figure(max(PANEL_INCHES * len(frames) + 1, 9), PANEL_INCHES * (len(names) + 1) + 0.5)
    above, below = figure.subfigures(2, height_ratios=[len(names), 1])
    _draw_densities(above, run, names, frames, options.arrows)
    _draw_diagnostics(below, run, names)
    return figure


def _species(run: Run, options: PlotOptions) -> list[str]:
    present = [name.removesuffix("_density") for name in run.names() if name.endswith("_density")]
    for name in options.species or ():
        if name not in present:
            raise InputError(f"There is no species '{name}'. {suggest(name, present)}")
    return list(options.species or present)


def _draw_densities(figure: FigureBase, run: Run, names: list[str], frames: list[int], arrows: bool) -> None:
    panels = figure.subplots(len(names), len(frames), sharex=True, sharey=True, squeeze=False)
    x = run["x"]
    edges = x[0] - (x[1] - x[0]) / 2, x[-1] + (x[1] - x[0]) / 2
    for name, row in zip(names, panels, strict=True):
        densities = [run.at(f"{name}_density", frame) for frame in frames]
        peak = max(density.max() for density in densities) or 1
        for frame, density, panel in zip(frames, densities, row, strict=True):
            image = panel.imshow(density, origin="lower", extent=(*edges, *edges), vmin=0, vmax=peak)
            if arrows:
                _draw_arrows(panel, x, run.at(f"{name}_flux_x", frame), run.at(f"{name}_flux_y", frame))
        figure.colorbar(image, ax=row, label=f"{name} density", pad=0.01)
    for frame, panel in zip(frames, panels[0], strict=True):
        panel.set_title(f"t = {run.times[frame]:g}")


def _draw_arrows(panel: Axes, x: np.ndarray, flux_x: np.ndarray, flux_y: np.ndarray) -> None:
    every = slice(None, None, max(1, len(x) // ARROWS_PER_SIDE))
    size = np.hypot(flux_x, flux_y)
    if size.max() > 0:
        faint = size[every, every] < 0.08 * size.max()
        u, v = (np.ma.masked_where(faint, flux[every, every] / size.max()) for flux in (flux_x, flux_y))
        panel.quiver(x[every], x[every], u, v, color="white", scale=10, width=0.008, pivot="middle")


def _draw_diagnostics(figure: FigureBase, run: Run, names: list[str]) -> None:
    mass, polarisation, rotation, resolution = figure.subplots(1, 4)
    for index, name in enumerate(names):
        color = f"C{index}"
        mass.plot(run.times, run[f"{name}_mass"], color, label=name)
        polarisation.plot(run.times, run[f"{name}_polarisation"], color)
        rotation.plot(run.times, run[f"{name}_angular_momentum"], color)
        resolution.plot(run.times, run[f"{name}_spectral_tail"], color)
        resolution.plot(run.times, run[f"{name}_heading_tail"], color, linestyle="--")
    resolution.axhline(max(TAIL_LIMIT, NEGATIVE_LIMIT), color="grey", linestyle=":")
    mass.set(title="mass", xlabel="t", ylim=(0, None))
    mass.legend()
    polarisation.set(title="polarisation", xlabel="t", ylim=(0, 1.05))
    rotation.set(title="angular momentum", xlabel="t", ylim=(-1, 1))
    resolution.set(title="tail: space, heading (dashed)", xlabel="t", yscale="log", ylim=(1e-7, 1))


PLOTS = Plots(stills={"overview": overview}, movies={})
