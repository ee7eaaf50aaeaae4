import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kinetic
from agents.pursuit.evasion import Swerve
from tests.agents.playing import begin, column, play, rows, stepped

pytestmark = pytest.mark.usefixtures("float32")

FAST = 60 / 3.6


def rules(keys):
    return kinetic.load("pursuit", keys).rules(np.dtype("float32"))


def at_top_speed(game, position, heading, trials=1):
    """A game at 2 s, with the prey at the origin."""
    games = begin(game, trials)
    ones = jnp.ones_like(games.gap)
    predators = games.predators._replace(position=column(position) * ones, heading=column(heading) * ones)
    return games._replace(predators=predators, step=games.step + 200)


def test_table_1_in_all_but_the_one_known_cell(device):
    def captures(predator, prey):
        keys = {"information": "perfect", "predators.strategy": predator, "prey.strategy": prey}
        return round(play("pursuit", device, keys)["captured"].mean())

    published = np.array([[1, 0, 0, 1], [1, 1, 1, 0], [1, 1, 1, 1]])
    ours = np.array([[captures(predator, prey) for prey in range(4)] for predator in range(3)])
    assert np.argwhere(ours != published).tolist() == [[0, 1]]


def test_a_predator_that_faces_away_comes_round_on_its_turn_radius():
    game = rules({"information": "perfect"})
    games = at_top_speed(game, (-500, 0), (-1, 0))
    first, second, third = (rows(stepped(game, games, steps).predators.position)[0] for steps in (1, 9, 17))
    sides = [np.linalg.norm(a - b) for a, b in ((first, second), (second, third), (third, first))]
    area = abs(np.linalg.det([second - first, third - first])) / 2
    assert np.prod(sides) / (4 * area) == pytest.approx(1.5, rel=2e-3)


def test_top_speed_is_reached_linearly():
    game = rules({})
    np.testing.assert_allclose(
        game.predators.speed_at(jnp.array([0.575, 1.15, 9])), [FAST / 2, FAST, FAST], 1e-6
    )


def test_senses_err_more_towards_the_rear():
    distance, bearing = rules({}).predators.perceive(
        column((10, 0), (0, 10)), column((1, 0)), jnp.ones((4, 2, 1))
    )
    np.testing.assert_allclose(distance[:, 0], [10.5, 10.5 * (1 + 0.25 * 0.75)], rtol=1e-6)
    np.testing.assert_allclose(bearing[:, 0], [0, np.pi / 2 * 1.05 * (1 + 0.05 * 0.75)], rtol=1e-6)


@pytest.mark.parametrize(
    ("strategy", "furthest", "final"),
    [("flee", 0, 0), ("constant-turn", -90, -90), ("feint", -90, 180), ("variable-turn", -400, -400)],
)
def test_prey_swerve_away_from_a_predator_behind_on_their_left(strategy, furthest, final):
    evasion = rules({"prey.strategy": strategy}).evasion

    def step(swerve, _):
        turn, swerve = evasion.steer(swerve, jnp.float32(0.75), jnp.float32(np.pi - 1e-6), np.radians(20))
        return swerve, turn

    headings = np.degrees(np.cumsum(jax.lax.scan(step, Swerve(*jnp.zeros(2)), length=40)[1]))
    np.testing.assert_allclose([headings.min(), headings[-1]], [furthest, final], atol=0.01)


@pytest.mark.parametrize(("miss", "chance"), [(0.45, 1), (0.75, 0.25), (1.05, 0)])
def test_a_lunge_abeam_succeeds_with_the_stated_probability(miss, chance):
    game = rules({"predators.turn_radius": 1e9, "prey.speed": 1e-6})
    caught = stepped(game, at_top_speed(game, (-2, miss), (1, 0), 2000), 30).caught
    assert stats.binomtest(int(caught.sum()), 2000, chance).pvalue > 1e-3


def plain_pursuit_of_fleeing_prey(trials, step=0.01):
    """The share caught by a predator that leads by range / speed, on its last two sightings."""
    random = np.random.default_rng(0)

    def sight(offset, heading, blur):
        bearing, (a, b, c, d) = np.angle(offset / heading), random.uniform(-1, 1, (4, trials))
        behind = blur * abs(bearing) / np.pi
        seeming = np.exp(1j * bearing * (1 + 0.05 * c) * (1 + 0.05 * behind * d))
        return abs(offset) * (1 + 0.05 * a) * (1 + 0.25 * behind * b) * heading * seeming

    def run(path, heading, aim, top_speed, radius, time):
        speed = top_speed * min(time / 1.15, 1)
        limit = top_speed**2 / radius * step / speed
        heading = heading * np.exp(1j * np.clip(np.angle(aim / heading), -limit, limit))
        path.append(path[-1] + heading * speed * step)
        return heading

    hunter, prey = [-random.uniform(15, 16, trials) + 0j] * 6, [np.zeros(trials, complex)] * 6
    hunting, fleeing, sighted = np.ones(trials, complex), np.ones(trials, complex), 0
    for time in step * np.arange(1, 1501):
        offset = sight(prey[-6] - hunter[-1], hunting, 1.5)
        threat = sight(0.7 * hunter[-5] + 0.3 * hunter[-4] - prey[-1], fleeing, 1)
        velocity, sighted = (hunter[-1] + offset - sighted) / step, hunter[-1] + offset
        hunting = run(hunter, hunting, offset + velocity * abs(offset) / FAST, FAST, 1.5, time)
        fleeing = run(prey, fleeing, -threat, 50 / 3.6, 0.5, time)
    return (abs(np.subtract(hunter, prey)).min(axis=0) <= 0.5).mean()


def test_a_noisy_estimate_of_velocity_spoils_a_rough_prediction_only(device):
    def caught(velocity, prediction):
        keys = {"predators.prey_velocity": velocity, "predators.prediction": prediction, "capture.lunge": 0}
        return play("pursuit", device, keys | {"predators.strategy": 1, "prey.strategy": 0})["captured"]

    assert caught("known", "rough").all()
    assert caught("estimated", "exact").all()
    spoiled = caught("estimated", "rough")
    assert spoiled.mean() < 0.6
    assert (
        stats.binomtest(int(spoiled.sum()), len(spoiled), plain_pursuit_of_fleeing_prey(2000)).pvalue > 0.01
    )


@pytest.mark.parametrize(("placement", "second"), [("opposite", (15, 0)), ("alongside", (-15, 1))])
def test_a_second_predator_starts(placement, second):
    game = rules(
        {"predators.strategy": [0, "predictive"], "start.placement": placement, "start.farthest": 15}
    )
    np.testing.assert_allclose(rows(begin(game).predators.position), [(-15, 0), second], atol=1e-5)
    assert game.constants.lead.tolist() == [0, 1]
