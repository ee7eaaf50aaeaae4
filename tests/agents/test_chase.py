import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kinetic
from agents.chase.terrain import Terrain
from tests.agents.playing import begin, column, play, rows, stepped

pytestmark = pytest.mark.usefixtures("float32")

FAST, SLOW = 60 / 3.6, 50 / 3.6
NO_DART = {"prey.breakaway": 0}


def rules(keys):
    return kinetic.load("chase", keys).rules(np.dtype("float32"))


def test_full_sideways_acceleration_at_top_speed_gives_the_turn_radius():
    runner = rules({}).predators
    velocity = column((FAST, 0))
    turned = runner.limited(velocity + velocity.left().unit() * runner.kick, True)
    assert turned.length().item() == pytest.approx(FAST)
    assert FAST * 0.001 / velocity.angle_to(turned).item() == pytest.approx(1.5, rel=1e-3)


def test_a_plane_slope_adds_g_times_its_gradient_downhill():
    ground = {
        "heights": [[0, 20], [-10, 10]],
        "extent": [-50, 50, -50, 50],
    }  # rises 0.2 in x and falls 0.1 in y
    hilly = rules({"terrain": ground, "start.distance": 20})
    velocity = rows(stepped(hilly, begin(hilly), 1).predators.velocity)[0]
    np.testing.assert_allclose(velocity / 0.001, (FAST**2 / 1.5 - 9.8 * 0.2, 9.8 * 0.1), rtol=1e-5)


def test_terrain_is_bilinear_within_its_grid_and_level_outwards_beyond_it():
    x, y = np.meshgrid([0.0, 1, 2, 3], [0.0, 2, 4])
    saddle = Terrain(jnp.asarray(x * y), jnp.array([0.0, 3, 0, 4]), jnp.float32(1))
    pull = saddle.pull(column((0.5, 1.5), (2.9, 3.1), (9, 1), (-1, -1)))
    np.testing.assert_allclose(rows(pull), [(-1.5, -0.5), (-3.1, -2.9), (0, -3), (0, 0)], atol=1e-5)


@pytest.mark.parametrize("reaction_time", [0, 0.02, 0.05])
def test_a_predator_reacts_exactly_one_reaction_time_late(reaction_time):
    late = rules({"predators.reaction_time": reaction_time, "start.distance": 20})
    trials = begin(late)
    trials = trials._replace(prey=trials.prey._replace(position=column((20, 5))))
    lag = round(reaction_time / 0.001)
    assert stepped(late, trials, lag).predators.velocity.y.item() == 0
    assert stepped(late, trials, lag + 1).predators.velocity.y.item() > 0


def test_the_closed_form_start_equals_taking_every_step():
    straight = rules({"start.distance": 20})
    walked = stepped(
        straight, begin(straight), 110
    )  # past both standing starts, and a whole number of cycles
    skipped = straight.start(walked.keys, jnp.int32(110))
    assert skipped.lived.item() == 110
    for pack, expected in zip(skipped[:2], walked[:2], strict=True):
        np.testing.assert_allclose(rows(pack.position), rows(expected.position), atol=1e-4)
        np.testing.assert_allclose(rows(pack.velocity), rows(expected.velocity), atol=1e-4)
        np.testing.assert_allclose(
            pack.history.positions.x[1:22], expected.history.positions.x[1:22], atol=1e-4
        )


def test_gradient_prey_flee_along_the_inverse_fourth_power_sum_and_smart_hunters_lead():
    keys = {"predators.strategy": ["hungry", "smart"], "prey.strategy": ["gradient", "frightened", "smart"]}
    mixed = rules(keys | {"predators.reaction_time": 0, "prey.reaction_time": 0, "prey.dart": "fixed"})
    trials = begin(mixed)
    prey = trials.prey._replace(position=column((-2, 4), (-20, 5), (0, 1)))
    after = stepped(mixed, trials._replace(prey=prey), 1)
    danger = np.array([-2, 4]) / 20**2 + np.array([6, 4]) / 52**2  # from predators at (0, 0) and (−8, 0)
    expected = [danger / np.linalg.norm(danger), (-12 / 13, 5 / 13), (1, 0)]  # the last darts to its right
    np.testing.assert_allclose(rows(after.prey.velocity.unit()), expected, atol=1e-5)
    hungry, smart = rows(after.predators.velocity.unit())
    np.testing.assert_allclose(hungry, (0, 1), atol=1e-5)
    assert smart[1] / smart[0] != pytest.approx(4 / 6, rel=0.05)


@pytest.mark.parametrize("skip", [True, False])
def test_fleeing_prey_are_caught_when_the_gap_is_used_up(device, skip):
    # Each standing start costs half a turn radius, so the gap at top speed is 20 + 0.75 − 0.25.
    keys = NO_DART | {"start.distance": 20, "predators.reaction_time": 0, "skip_straight_run": skip}
    np.testing.assert_allclose(play("chase", device, keys)["capture_time"], 20.5 / (FAST - SLOW), atol=0.01)


def test_fleeing_prey_escape_from_41_4_metres(device):
    results = play("chase", device, NO_DART | {"start.nearest": 41, "start.farthest": 41.8})
    distance, captured = results["start_distance"], results["captured"]
    assert captured[distance < 41.3].mean() > 0.98
    assert not captured[distance > 41.5].any()
    np.testing.assert_allclose(results["end_time"][captured == 0], 15)


def test_one_pass_kills_with_the_stated_probability():
    keys = {"capture.reach": 1.2, "prey.speed": 1e-3, "predators.turn_radius": 1e9, "start.distance": 1}
    coasting = rules(keys)
    trials = begin(coasting, 4000)
    ones = jnp.ones_like(trials.peril)
    aside = trials.predators._replace(position=column((0, 1)) * ones, velocity=column((10, 0)) * ones)
    killed = np.sum(stepped(coasting, trials._replace(predators=aside), 200).peril >= 1)
    assert stats.binomtest(int(killed), 4000, 1 / (1 + 1.2**-4)).pvalue > 1e-3


def test_darting_prey_survive_as_published_from_beta_distributed_starts(device):
    results = play("chase", device)
    assert stats.binomtest(int((results["captured"] == 0).sum()), 600, 0.357).pvalue > 1e-3
    assert stats.kstest(results["start_distance"], stats.beta(3, 4, 15, 35).cdf).pvalue > 1e-3
