"""The list of commands, and how their failures become exit statuses."""

import sys
import warnings
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

import typer

from cli.bench import bench
from cli.devices import devices
from cli.export import export
from cli.fit import fit
from cli.info import info
from cli.plot import plot
from cli.scenarios import list_scenarios, show
from cli.solve import solve
from cli.stability import stability
from cli.sweep import sweep
from kinetic.runtime.errors import InputError, RunError, RunWarning

COMMANDS: dict[str, Callable[..., None]] = {
    "solve": solve,
    "sweep": sweep,
    "list": list_scenarios,
    "show": show,
    "info": info,
    "plot": plot,
    "export": export,
    "stability": stability,
    "fit": fit,
    "bench": bench,
    "devices": devices,
}

app = typer.Typer(
    no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False
)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"kinetic {version('kinetic-swarm')}")
        raise typer.Exit


@app.callback()
def _kinetic(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Predator-prey and swarm dynamics. Start with: kinetic solve head-on --plot"""


def _print_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _with_exit_status(command: Callable[..., None]) -> Callable[..., None]:
    @wraps(command)
    def guarded(*arguments: Any, **options: Any) -> None:
        try:
            with warnings.catch_warnings(action="always", category=RunWarning):
                warnings.showwarning = _print_warning
                command(*arguments, **options)
        except (InputError, RunError) as error:
            print(f"Error: {error}", file=sys.stderr)
            raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
        except KeyboardInterrupt as interruption:
            print(f"Interrupted. {interruption}".strip(), file=sys.stderr)
            raise typer.Exit(130) from None

    return guarded


for name, command in COMMANDS.items():
    app.command(name)(_with_exit_status(command))


def main() -> None:
    app(prog_name="kinetic")
