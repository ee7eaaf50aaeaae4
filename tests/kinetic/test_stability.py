"""Predicted growth rates, against theory and against the solver."""

import json

import numpy as np
import pytest

import kinetic
from kinetic.equation import initial_distributions
from tests.kinetic.cases import VISION, interaction, solved
from tests.kinetic.test_growth import food_chain

SMALL = {"grid.points": 8, "grid.headings": 12}
ATTRACT = "species.crowd.interactions.attract.strength"


def chase():
    flee = {"flee": interaction("repulsion", 6.0, 0.0, 0.8, -0.9, "predator")}
    flock = {"flock": interaction("attraction", 12.0, 0.8, 0.2, 0.8)}
    hunt = {"hunt": interaction("attraction", 12.0, 0.4, 0.4, 0.9, "prey")}
    shared = {"vision": VISION, "initial": {"shape": "uniform", "mass": 1100.0}}
    species = {
        "prey": shared | {"speed": 1.0, "interactions": flee | flock},
        "predator": shared | {"speed": 1.5, "interactions": hunt},
    }
    return kinetic.load("onset", SMALL | {"species": species})


def measured_exponent(scenario, wave, folder, device):
    """The leading exponent of one wave in a real run from a tiny random disturbance, by Prony's method."""
    starts, random = {}, np.random.default_rng(0)
    for name, u in initial_distributions(scenario).items():
        np.save(folder / f"{name}.npy", u.mean() * (1 + 1e-10 * random.normal(size=u.shape)))
        starts[f"species.{name}.initial"] = {"file": str(folder / f"{name}.npy")}
    time = {"time": {"end": 8.0, "snapshots": 32, "step": 0.02}}
    run = solved(kinetic.load(scenario, starts | time), folder, device=device, precision="float64")
    series = np.fft.fft2(run[f"{name}_density"])[20:, wave[0], wave[1]]
    recurrence = np.linalg.lstsq(np.column_stack([series[1:-1], series[:-2]]), series[2:], rcond=1e-4)[0]
    exponents = np.log(np.roots([1, *-recurrence])) / 0.25
    return exponents[exponents.real.argmax()]


@pytest.mark.parametrize(
    ("scenario", "oscillates"),
    [(kinetic.load("onset", SMALL | {ATTRACT: 3.0}), False), (chase(), True)],
    ids=["swarm", "chase"],
)
def test_the_fastest_wave_grows_in_the_solver_as_predicted(float64, device, tmp_path, scenario, oscillates):
    predicted = kinetic.stability(scenario, device=device, quiet=True)
    wave = next(
        wave for wave in np.ndindex(4, 4) if np.isclose(np.hypot(*wave) * np.pi / 2, predicted.wavenumber)
    )
    measured = measured_exponent(scenario, wave, tmp_path, device)
    assert predicted.growth_rate > 0.1
    assert (predicted.frequency > 0.1) == oscillates
    assert measured.real == pytest.approx(predicted.growth_rate, rel=0.01)
    assert abs(measured.imag) == pytest.approx(predicted.frequency, rel=0.01, abs=1e-3)


def test_conserved_masses_are_left_out_so_a_stable_crowd_has_a_negative_rate(float64, device):
    """Turns that only blur: at wavenumber 0 the slowest mode is the first harmonic of heading."""
    blur = {f"species.crowd.interactions.{name}.turn": 0 for name in ("repel", "attract")}
    result = kinetic.stability(kinetic.load("onset", SMALL | blur), device=device, quiet=True)
    assert result.growth_rate < 0
    assert result.growth_rates[0] == pytest.approx(4 * 800 / 16 / (2 * np.pi) * np.expm1(-(0.5**2) / 4))


def test_masses_that_can_change_stay_in_and_give_the_lotka_volterra_frequency(float64, device):
    balanced = {"species.prey.initial.mass": 16 * 3.5, "species.predator.initial.mass": 16 * 2.75}
    damped = {"species.prey.interactions.blur": interaction("repulsion", 1.0, 0.0, 0.5, 0.0)}
    damped["species.predator.interactions.blur"] = damped["species.prey.interactions.blur"]
    result = kinetic.stability(food_chain(balanced | damped), device=device, quiet=True)
    assert result.growth_rates[0] == pytest.approx(0, abs=1e-9)
    assert result.frequencies[0] == pytest.approx(np.sqrt(1.1 * 0.7))
    with pytest.warns(kinetic.RunWarning, match="no equilibrium"):
        kinetic.stability(food_chain(damped), device=device, quiet=True)


def test_the_command_finds_where_patterns_begin(command, tmp_path):
    def report(*words):
        small = (f"--set={key}={value}" for key, value in SMALL.items())
        return json.loads(command("stability", "onset", *small, "--json", *words).stdout)

    (onset,) = report("--vary", f"{ATTRACT}=0.5:3:11")["onsets"]
    below, above = (report("--set", f"{ATTRACT}={factor * onset[ATTRACT]}") for factor in (0.95, 1.05))
    assert below["growth_rate"] < 0 < above["growth_rate"]
    assert above["wavenumber"] == pytest.approx(np.pi / 2)
    assert len(report("--vary", "species.crowd.speed=1,2", "--vary", f"{ATTRACT}=0.5,3")["members"]) == 4
    assert (tmp_path / "onset-stability.png").read_bytes().startswith(b"\x89PNG")


def test_another_model_is_refused(command):
    result = command("stability", "wator")
    assert result.exit_code == 2
    assert "kinetic model" in result.stderr
