"""Starting shapes and stored states."""

import numpy as np
import pytest
from scipy.special import i0, i1

import kinetic
from kinetic.equation import initial_distributions
from tests.kinetic.cases import solved

pytestmark = pytest.mark.filterwarnings("ignore::kinetic.RunWarning")


def alone(initial, points=32, headings=16, seed=0, **keys):
    species = {"fish": {"speed": 2.0, "initial": initial, **keys}}
    grid, time = {"points": points, "headings": headings}, {"end": 0.2, "snapshots": 2}
    return kinetic.load({"model": "kinetic", "seed": seed, "grid": grid, "time": time, "species": species})


def start(*arguments, **keys):
    return initial_distributions(alone(*arguments, **keys))["fish"]


def test_a_gaussian_has_the_von_mises_polarisation_and_wraps_round_the_box(tmp_path):
    shape = {
        "shape": "gaussian",
        "mass": 5,
        "width": 0.5,
        "center": [2, 0],
        "heading": 1.0,
        "concentration": 2,
    }
    run = solved(alone(shape), tmp_path)
    density = run["fish_density"][0]
    assert density[16, 0] == pytest.approx(5 / (np.pi * 0.25), rel=1e-5)
    assert density[16, 4] == pytest.approx(density[16, -4], rel=1e-5)
    assert run["fish_polarisation"][0] == pytest.approx(i1(2) / i0(2), rel=1e-5)
    np.testing.assert_allclose(run["fish_flux_x"][0], 2 * np.cos(1) * i1(2) / i0(2) * density, atol=1e-5)


@pytest.mark.parametrize("swirl", [3.0, -3.0])
def test_a_swirling_ring_circles_the_way_its_sign_says(tmp_path, swirl):
    ring = {"shape": "ring", "mass": 1, "radius": 1.0, "width": 0.25, "center": [1.5, 0], "swirl": swirl}
    run = solved(alone(ring), tmp_path)
    assert run["x"][run["fish_density"][0, 16, 16:].argmax() + 16] == 0.5
    assert run["fish_angular_momentum"][0] == pytest.approx(i1(swirl) / i0(swirl), abs=0.01)


def test_noise_depends_on_the_seed_and_not_on_the_grid():
    noisy = {"shape": "uniform", "mass": 3, "noise": 0.1}
    assert np.log(start(noisy)).std() == pytest.approx(0.1, rel=0.15)
    np.testing.assert_allclose(start(noisy, 64, 32)[::2, ::2, ::2], start(noisy), rtol=1e-8)
    assert not np.allclose(start(noisy, seed=1), start(noisy), rtol=0.01)


def test_a_list_of_shapes_and_files_is_their_sum(tmp_path):
    array = np.random.default_rng(0).uniform(size=(16, 32, 32))
    np.save(tmp_path / "u.npy", array)
    parts = [{"shape": "uniform", "mass": 32 * np.pi}, {"file": str(tmp_path / "u.npy")}]
    np.testing.assert_allclose(start(parts), 1 + array)


def test_a_frame_of_an_earlier_run_is_resampled(tmp_path):
    shape = {"shape": "gaussian", "mass": 5, "width": 0.6, "concentration": 1}
    fine = solved(alone(shape, 48, 24), tmp_path)["fish_distribution"][1]
    solved(alone(shape), tmp_path)
    np.testing.assert_allclose(
        start({"file": str(tmp_path / "run.h5"), "time": 0.1}, 48, 24), fine, atol=1e-5
    )
    with pytest.raises(kinetic.InputError, match=r"no frame at t = 0\.13"):
        start({"file": str(tmp_path / "run.h5"), "time": 0.13})


def test_an_array_of_the_wrong_shape_is_refused(tmp_path):
    np.save(tmp_path / "u.npy", np.ones((32, 32, 16)))
    with pytest.raises(kinetic.InputError, match=r"species\.fish\.initial.*\(16, 32, 32\)"):
        start({"file": str(tmp_path / "u.npy")})
