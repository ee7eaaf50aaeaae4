import pytest

import kinetic
from kinetic.runtime.catalogue import Model, models


@pytest.fixture
def walkers(monkeypatch):
    """Makes a scenario of the toy model, with overrides."""
    monkeypatch.setitem(models(), "walkers", Model("tests.runtime.walkers:WalkersScenario", ""))
    table = {"model": "walkers", "time": {"end": 40, "snapshots": 4}}
    return lambda overrides=None: kinetic.load(table, overrides)
