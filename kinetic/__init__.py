"""Predator-prey and swarm dynamics in JAX.

`load`, `solve`, `sweep` and `plot` serve every model. Names are imported on first use, so that importing the
package is quick and touches no device.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from kinetic.runtime.errors import InputError, RunError, RunWarning
    from kinetic.runtime.loading import load
    from kinetic.runtime.plotting import plot
    from kinetic.runtime.running import solve
    from kinetic.runtime.sweep.running import sweep

__all__ = ["InputError", "RunError", "RunWarning", "load", "plot", "solve", "sweep"]

_HOMES = {
    "InputError": "runtime.errors",
    "RunError": "runtime.errors",
    "RunWarning": "runtime.errors",
    "load": "runtime.loading",
    "plot": "runtime.plotting",
    "solve": "runtime.running",
    "sweep": "runtime.sweep.running",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'kinetic' has no attribute '{name}'")
    return getattr(import_module(f"kinetic.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
