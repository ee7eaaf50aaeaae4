"""Particle models, run as ensembles of independent trials.

Run them with `kinetic.solve`. A strategy of your own is a function from a `View` to a vector. Names are
imported on first use, so that loading one model does not load the others.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from agents.chase.scenario import ChaseScenario
    from agents.pride.scenario import PrideScenario
    from agents.pursuit.scenario import PursuitScenario
    from agents.shoal.scenario import ShoalScenario
    from agents.view import View, intercept

__all__ = ["ChaseScenario", "PrideScenario", "PursuitScenario", "ShoalScenario", "View", "intercept"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'agents' has no attribute '{name}'")
    home = f"{name.removesuffix('Scenario').lower()}.scenario" if name.endswith("Scenario") else "view"
    return getattr(import_module(f"agents.{home}"), name)


def __dir__() -> list[str]:
    return __all__
