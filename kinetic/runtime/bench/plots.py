"""The scaling plot of one benchmark, or of several."""

from collections.abc import Mapping
from itertools import cycle

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from kinetic.runtime.bench.results import Benchmark, Measurement
from kinetic.runtime.figures import new_figure, plain

PANELS = {
    "one step, ms": lambda measured: 1e3 * measured.step_seconds,
    "set-up and compilation, s": lambda measured: measured.setup_seconds + measured.compile_seconds,
    "peak memory, MB": lambda measured: measured.peak_bytes / 1e6,
}


def scaling_plot(benchmarks: Mapping[str, Benchmark]) -> Figure:
    """A colour for each device, and dashes for float64."""
    curves: dict[str, dict[str, dict[int, Measurement]]] = {}
    for name, benchmark in benchmarks.items():
        for case in benchmark.cases:
            if case.measured:
                device = f"{name}: {case.device}" if len(benchmarks) > 1 else case.device
                curves.setdefault(device, {}).setdefault(case.precision, {})[case.size] = case.measured
    sizes = sorted({case.size for benchmark in benchmarks.values() for case in benchmark.cases})

    figure = new_figure(11, 3.8)
    for panel, (label, read) in zip(figure.subplots(1, len(PANELS)), PANELS.items(), strict=True):
        for (device, precisions), colour in zip(curves.items(), cycle(range(10))):
            for precision, points in sorted(precisions.items()):
                at, style = sorted(points), "o--" if precision == "float64" else "o-"
                values = [read(points[size]) for size in at]
                panel.plot(at, values, style, color=f"C{colour}", label=plain(f"{device}, {precision}"))
        panel.set(xscale="log", xlabel="size", ylabel=label)
        panel.set_xticks(sizes, [f"{size:,}" for size in sizes])
        panel.set_xticks([], minor=True)
        panel.grid(alpha=0.3)
    for panel in figure.axes[1:]:
        panel.set_ylim(0, 1.05 * panel.get_ylim()[1])
    figure.axes[0].set_yscale("log")
    figure.axes[0].yaxis.set_major_locator(LogLocator(subs=(1, 2, 5), numticks=20))
    figure.axes[0].yaxis.set_major_formatter("{x:g}")
    figure.axes[0].yaxis.set_minor_formatter("")
    if curves:
        figure.legend(handles=figure.axes[0].lines, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(plain(", ".join(dict.fromkeys(benchmark.name for benchmark in benchmarks.values())), 100))
    return figure
