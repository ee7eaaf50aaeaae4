import numpy as np
import pytest

import kinetic
from tests.grids.reference import gray_scott_step

SMALL = {"grid.height": 21, "grid.width": 37, "time.end": 43}


def plain(run):
    rates = (getattr(run.scenario, key) for key in ("diffusion_a", "diffusion_b", "feed", "kill"))
    rates, history = list(rates), [(run.at("a", 0).astype(float), run.at("b", 0).astype(float))]
    for _ in range(run.scenario.time.end):
        history.append(gray_scott_step(*history[-1], *rates))
    return np.array(history)[run.times.astype(int)].swapaxes(0, 1)


@pytest.mark.parametrize("shape", [(1, 3), (21, 37)])
def test_it_equals_the_plain_update_to_round_off(solve, float64, shape):
    keys = SMALL | {"grid.height": shape[0], "grid.width": shape[1], "time.snapshots": 2}
    run = solve("gray-scott", keys, precision="float64")
    np.testing.assert_allclose([run["a"], run["b"]], plain(run), rtol=0, atol=1e-14)


def test_float32_is_near_the_plain_update_and_the_same_for_any_snapshots(solve):
    run = solve("gray-scott", SMALL | {"time.snapshots": 2})
    assert run["b"].dtype == np.float32
    np.testing.assert_allclose([run["a"], run["b"]], plain(run), rtol=0, atol=2e-6)
    stepwise = solve("gray-scott", SMALL | {"time.snapshots": 43})
    np.testing.assert_array_equal(stepwise.at("b", -1), run.at("b", -1))


def test_the_default_start_is_noise_around_a_square(float32):
    a, b, *_ = map(np.asarray, kinetic.load("gray-scott").build(float32).initial_state())
    square = np.zeros((200, 200), bool)
    square[80:120, 80:120] = True
    np.testing.assert_array_equal((a == 0.5) & (b == 0.25), square)
    np.testing.assert_allclose(np.quantile(a[~square], [0, 0.5, 1]), [0.8, 0.9, 1.0], atol=0.002)
    np.testing.assert_allclose(np.quantile(b[~square], [0, 0.5, 1]), [0.0, 0.1, 0.2], atol=0.002)


def test_the_stability_limit_is_where_a_checkerboard_starts_to_grow():
    checkerboard = (-1.0) ** np.indices((4, 4)).sum(axis=0)
    for diffusion, stable in ((0.242, True), (0.243, False)):
        a, _ = gray_scott_step(1 + 1e-3 * checkerboard, np.zeros((4, 4)), diffusion, 0.08, 0.06, 0.062)
        assert (np.abs(a - 1).max() < 1e-3) == stable
    kinetic.load("gray-scott", {"diffusion_a": 0.242})
    with pytest.raises(kinetic.InputError, match="unstable"):
        kinetic.load("gray-scott", {"diffusion_a": 0.243})


def test_a_start_that_the_reaction_makes_unstable_warns_and_then_fails(solve, tmp_path):
    np.save(tmp_path / "start.npy", np.full((2, 21, 37), 5))
    keys = SMALL | {"initial.file": str(tmp_path / "start.npy"), "time.snapshots": 2}
    with (
        pytest.warns(kinetic.RunWarning, match="b reaches 5"),
        pytest.raises(kinetic.RunError, match="overfl"),
    ):
        solve("gray-scott", keys)
