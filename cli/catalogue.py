"""Every model, under the name that a scenario's `model` key gives it."""

from kinetic.runtime.catalogue import Model

MODELS = {
    "kinetic": Model("kinetic.scenario:KineticScenario", "kinetic.plots:PLOTS"),
}
