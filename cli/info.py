"""`kinetic info`."""

from typing import Any

from cli.options import AsJson, RunPath
from cli.printing import print_json, print_table


def info(path: RunPath, as_json: AsJson = False) -> None:
    """Tell what a run file holds, how it was made and how the run ended."""
    from kinetic.runtime.runfile import Run

    with Run(path) as run:
        started = len(run.times) > 0
        report = {
            "file": str(path),
            **run.attributes,
            "warnings": run.attributes["warnings"].splitlines(),
            "frames": len(run.times),
            "planned_frames": run.scenario.time.snapshots + 1,
            "time": run.times[-1] if started else 0.0,
            "steps": run.at("steps", -1) if started else 0,
            "wall_time": run.at("wall_time", -1) if started else 0.0,
            "summary": run.scenario.summarise(run) if started else {},
            "datasets": {
                name: {"axes": run.axes(name), "shape": run.shape(name), "long_name": run.long_name(name)}
                for name in run.names()
            },
        }
    if as_json:
        print_json(report)
    else:
        _print_report(report)


def _print_report(report: dict[str, Any]) -> None:
    print_table(
        [
            ("file", f"{report['file']} (format {report['format_version']})"),
            ("model", report["model"]),
            ("status", f"{report['status']}: {report['message']}".removesuffix(": ")),
            ("frames", f"{report['frames']} of {report['planned_frames']}, to t = {report['time']:g}"),
            ("cost", f"{report['steps']} steps in {report['wall_time']:.1f} s"),
            ("device", f"{report['device']}, {report['precision']}"),
            ("versions", f"kinetic {report['kinetic_version']}, JAX {report['jax_version']}"),
            *(("warning", warning) for warning in report["warnings"]),
        ]
    )
    if report["summary"]:
        print("\nSummary")
        print_table(((name, _format_figure(value)) for name, value in report["summary"].items()), indent="  ")
    print("\nDatasets")
    rows = (
        (name, ", ".join(map("{}: {}".format, item["axes"], item["shape"])), item["long_name"])
        for name, item in report["datasets"].items()
    )
    print_table(rows, indent="  ")


def _format_figure(value: float | tuple[float, float, float]) -> str:
    return (
        "{:.4g} (95% interval {:.4g} to {:.4g})".format(*value)
        if isinstance(value, tuple)
        else f"{value:.6g}"
    )
