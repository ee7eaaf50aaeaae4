import h5py
import numpy as np
import pytest
import xarray

import kinetic
from kinetic.runtime.runfile import Run


def test_a_run_stores_every_frame_and_step(walkers, tmp_path):
    with Run(kinetic.solve(walkers(), tmp_path / "run.h5", quiet=True)) as run:
        assert run.attributes["status"] == "finished"
        assert run.scenario == walkers()
        np.testing.assert_array_equal(run.times, [0, 10, 20, 30, 40])
        np.testing.assert_array_equal(run["steps"], [0, 10, 20, 30, 40])
        np.testing.assert_allclose(run["mean"][9::10], run["position"][1:].mean(axis=1), rtol=1e-5)


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
def test_a_failed_run_keeps_its_frames_and_says_why(walkers, tmp_path, engine):
    path = tmp_path / "run.h5"
    with pytest.warns(kinetic.RunWarning, match="t = 20"), pytest.raises(kinetic.RunError, match="left"):
        kinetic.solve(walkers({"limit": 25}), path, quiet=True)
    with xarray.open_dataset(path, engine=engine) as data:
        assert data.attrs["status"] == "failed"
        assert "left" in data.attrs["message"]
        assert "far" in data.attrs["warnings"]
        assert dict(data["position"].sizes) == {"time": 3, "walker": 100}


def test_an_existing_file_is_replaced_only_on_request(walkers, tmp_path):
    path = tmp_path / "run.h5"
    path.write_text("precious")
    with pytest.raises(kinetic.InputError, match="--overwrite"):
        kinetic.solve(walkers(), path)
    assert path.read_text() == "precious"
    assert h5py.is_hdf5(kinetic.solve(walkers(), path, overwrite=True))
