"""Lattice models, and the Lotka-Volterra equations that they are compared with.

Each name is a scenario, which `kinetic.solve` runs.
"""

from grids.elementary.scenario import ElementaryScenario
from grids.gray_scott.scenario import GrayScottScenario
from grids.lotka_volterra.scenario import LotkaVolterraScenario
from grids.predation.scenario import PredationScenario
from grids.wator.scenario import WatorScenario

__all__ = [
    "ElementaryScenario",
    "GrayScottScenario",
    "LotkaVolterraScenario",
    "PredationScenario",
    "WatorScenario",
]
