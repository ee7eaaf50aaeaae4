"""Recovering three strengths on 32² × 16 from a start a factor of two off, with and without noise.

python -m benchmarks.solver.recovery
"""

import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

import kinetic

INTERACTIONS = kinetic.load("calibration").to_table()["species"]["prey"]["interactions"]
FACTORS = {"align": 2.0, "attract": 0.5, "flee": 0.5}
TARGETS = {0.0: 0.02, 0.05: 0.1}  # noise, and the error allowed with it


def main() -> None:
    keys = {name: f"species.prey.interactions.{name}.strength" for name in FACTORS}
    start = kinetic.load(
        "calibration", {keys[name]: FACTORS[name] * INTERACTIONS[name]["strength"] for name in keys}
    )
    with tempfile.TemporaryDirectory() as folder:
        data = kinetic.solve("calibration", Path(folder, "data.h5"), quiet=True)
        for noise, target in TARGETS.items():
            with h5py.File(data, "r+") as file:
                density = file["prey_density"]
                density[...] = density[...] * (
                    1 + noise * np.random.default_rng(0).normal(size=density.shape)
                )
            began = time.perf_counter()
            result = kinetic.fit(start, data, list(keys.values()), quiet=True)
            seconds = time.perf_counter() - began
            error = max(
                abs(result.parameters[keys[name]] / INTERACTIONS[name]["strength"] - 1) for name in keys
            )
            verdict = "pass" if error < target else "FAIL"
            print(f"{noise:.0%} noise: error {error:.1e}, {result.solves} solves, {seconds:.0f} s: {verdict}")


if __name__ == "__main__":
    main()
