"""A panel that shows the box at one time: a density in colour, others as contours, and heading arrows."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import FigureBase
from matplotlib.lines import Line2D

from kinetic.plots.species import Species

COLORMAP = "viridis"
FEWEST_PIXELS = 192
CONTOURS = {0.25: 0.6, 0.55: 1.0, 0.85: 1.4}  # share of the peak: line width
ARROWS_PER_SIDE = 18
ARROW_FLOOR = 0.15  # of the peak: below it, arrows would fill the empty parts of the box
BRIGHT = 0.6  # of the colour scale: above it, dark arrows show better than white ones


class DensityMap:
    """The first species fills the panel, on a scale that ends at `top`, or else at each frame's own peak."""

    def __init__(
        self, panel: Axes, species: Sequence[Species], arrows: bool, top: float | None = None
    ) -> None:
        self.panel, self.arrows, self.top = panel, arrows, top
        self.filled, *self.outlined = species
        self.pixels = max(FEWEST_PIXELS, self.filled.run.shape("x")[0])
        half = self.filled.length / 2
        self.image = panel.imshow(
            np.zeros((1, 1)), COLORMAP, origin="lower", extent=(-half, half, -half, half), aspect="equal"
        )
        panel.set_autoscale_on(False)
        panel.tick_params(labelsize="small", length=2)
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_ticks([-half, 0, half], [f"−{half:.3g}", "0", f"{half:.3g}"])
        self._marks: list[Artist] = []

    def show(self, frame: int) -> None:
        while self._marks:
            self._marks.pop().remove()
        top = self.top or self.filled.peak(frame) or 1.0
        self.image.set_data(self.filled.sample("density", frame, self.pixels))
        self.image.set_clim(0, top)
        for species in self.outlined:
            self._outline(species, frame)
        if self.arrows:
            self._point(frame, top)

    def state_peak(self, frame: int) -> None:
        """Writes the value that a relative colour bar calls 1, until the next frame is shown."""
        text = f"peak {float(f'{self.filled.peak(frame):.3g}'):g}"
        backing = {"facecolor": "black", "alpha": 0.35, "linewidth": 0, "pad": 1.5}
        self._marks.append(
            self.panel.text(
                0.03, 0.035, text, transform=self.panel.transAxes, color="white", size="small", bbox=backing
            )
        )

    def _outline(self, species: Species, frame: int) -> None:
        if (peak := species.peak(frame)) and not species.has_left(frame):
            x, share = species.centers(self.pixels), species.sample("density", frame, self.pixels) / peak
            widths = list(CONTOURS.values())
            self._marks.append(
                self.panel.contour(x, x, share, list(CONTOURS), colors=species.color, linewidths=widths)
            )

    def _point(self, frame: int, top: float) -> None:
        """Arrows of mean velocity, which span a cell where all head the same way."""
        species = self.filled
        if not (species.has("flux_x") and species.has("flux_y")):
            return
        density, *flux = (
            species.sample(what, frame, ARROWS_PER_SIDE) for what in ("density", "flux_x", "flux_y")
        )
        dense = density > ARROW_FLOOR * species.peak(frame)
        u, v = (part[dense] / density[dense] for part in flux)
        if not (u.any() or v.any()):
            return
        x, y = np.meshgrid(*2 * [species.centers(ARROWS_PER_SIDE)])
        arrows = self.panel.quiver(
            x[dense],
            y[dense],
            u,
            v,
            color=np.where(density[dense] > BRIGHT * top, "#202020", "#ffffff").tolist(),
            alpha=0.85,
            scale=1.1 * ARROWS_PER_SIDE * (species.speed or np.hypot(u, v).max()),
            width=0.0045,
            headwidth=4,
            headlength=4,
            headaxislength=3.6,
            minlength=0,
            pivot="middle",
        )
        self._marks.append(arrows)


def add_relative_bar(figure: FigureBase, panels: Sequence[Axes], label: str, pad: float = 0.015) -> None:
    """One colour bar for panels that are each scaled to their own peak."""
    scale = ScalarMappable(Normalize(0, 1), COLORMAP)
    bar = figure.colorbar(scale, ax=panels, label=f"{label} / peak", ticks=[0, 0.5, 1], pad=pad, shrink=0.75)
    bar.ax.tick_params(labelsize="small", length=2)


def add_legend(
    figure: FigureBase,
    species: Sequence[Species],
    place: Literal["outside upper center", "outside lower center"],
) -> None:
    if species:
        lines = [Line2D([], [], color=each.color) for each in species]
        labels = [each.label for each in species]
        figure.legend(lines, labels, loc=place, ncols=min(len(lines), 4), frameon=False, borderpad=0)
