import numpy as np
import pytest

import kinetic
from tests.grids.reference import elementary_step

# OEIS A051023
CENTRE_OF_RULE_30 = "1101110011000101100100111010111001110101011000011001010110101011"


@pytest.mark.parametrize("width", [3, 33, 96])
def test_every_rule_equals_the_plain_one(float32, width):
    for rule in range(256):
        keys = {"rule": rule, "seed": rule, "grid.width": width, "initial.density": 0.5}
        simulation = kinetic.load("rule-30", keys | {"time.end": 19, "time.snapshots": 1}).build(float32)
        state = simulation.initial_state()
        row = simulation.frame(state, 0)["cells"]
        for _ in range(19):
            row = elementary_step(row, rule)
        state = simulation.advance(state, np.int32(1), np.int32(100))
        np.testing.assert_array_equal(simulation.frame(state, 1)["cells"], row, f"rule {rule}")


def test_the_centre_column_of_rule_30_is_the_known_sequence(solve):
    run = solve("rule-30", {"time.end": 63})
    assert run.axes("cells") == ("time", "x")
    assert "".join(map(str, run["cells"][:, 513 // 2])) == CENTRE_OF_RULE_30


def test_given_cells_lie_in_the_middle_and_a_file_fills_the_row(solve, tmp_path):
    keys = {"grid.width": 33, "time.end": 1}
    row = solve("rule-30", keys | {"initial.cells": [1, 0, 1, 1]}).at("cells", 0)
    assert np.flatnonzero(row).tolist() == [14, 16, 17]
    np.save(tmp_path / "row.npy", row == 0)
    from_file = solve("rule-30", keys | {"initial.file": str(tmp_path / "row.npy")})
    np.testing.assert_array_equal(from_file.at("cells", 0), 1 - row)


def test_every_step_is_stored_however_the_end_is_changed():
    short = kinetic.load("rule-30", {"time.end": 7})
    assert short.time.snapshots == 7
    assert kinetic.load(short, {"time.end": 1001}).time.snapshots == 1001
    assert kinetic.load(short, {"time.end": 1e6}).time.snapshots == 10_000
