import numpy as np
import pytest

from tests.grids.reference import PREDATOR, PREY, deterministic_step, moore_count, stochastic_step


def grid(height, width):
    return {"grid.height": height, "grid.width": width}


@pytest.mark.parametrize("shape", [(1, 5), (37, 65), (64, 32)])
def test_the_deterministic_rules_equal_the_plain_ones(solve, shape):
    start = {"initial.prey": 0.3, "initial.predators": 0.03, "seed": 3}
    run = solve("predation-deterministic", grid(*shape) | start | {"time.end": 23, "time.snapshots": 5})
    history = [run.at("cells", 0)]
    for _ in range(23):
        history.append(deterministic_step(history[-1]))
    history = np.array(history)
    assert (history[1] != history[0]).any()
    np.testing.assert_array_equal(run["cells"], history[run.times.astype(int)])
    np.testing.assert_array_equal(run["prey_count"], (history == PREY).sum(axis=(1, 2)))
    np.testing.assert_array_equal(run["predator_count"], (history == PREDATOR).sum(axis=(1, 2)))


@pytest.mark.parametrize("rate", [0.0, 0.33, 1.0])
def test_the_stochastic_rules_differ_from_the_plain_ones_only_in_who_is_caught(solve, rate):
    cells = solve("predation", grid(75, 101) | {"catch_rate": rate, "time.end": 12})["cells"]
    caught = []
    for before, after in zip(cells[:-1], cells[1:], strict=True):  # noqa: RUF007
        np.testing.assert_array_equal(after, stochastic_step(before, caught=after == PREDATOR))
        caught.extend(after[(before == PREY) & (moore_count(before == PREDATOR) > 0)] == PREDATOR)
    assert abs(np.mean(caught) - rate) <= 4.5 * np.sqrt(rate * (1 - rate) / len(caught))
    assert np.mean(cells[0] == PREY) == pytest.approx(0.4, abs=0.02)
    assert np.mean(cells[0] == PREDATOR) == pytest.approx(0.1, abs=0.015)


def test_at_the_default_catch_rate_prey_lead_and_outnumber_predators(solve):
    run = solve("predation", {"time.end": 1500, "time.snapshots": 1})
    summary = run.scenario.summarise(run)
    assert summary["prey_density"] == pytest.approx(0.241, abs=0.003)
    assert summary["predator_density"] == pytest.approx(0.189, abs=0.003)
    assert summary["period"] == pytest.approx(21, abs=1)
    assert summary["prey_lead"] == pytest.approx(4, abs=1)
    assert summary["coexistence"] == 1


def test_a_start_can_be_given(solve, tmp_path):
    start = np.array([[0, 1, 1, 2, 0]])
    np.save(tmp_path / "start.npy", start.astype(float))
    keys = grid(1, 5) | {"initial.file": str(tmp_path / "start.npy"), "time.end": 1}
    run = solve("predation-deterministic", keys)
    np.testing.assert_array_equal(run["cells"], [start, deterministic_step(start)])
