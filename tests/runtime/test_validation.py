import pytest

import kinetic

PREY = "species.prey"


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("grid.pionts", 3, "grid.pionts: unknown key. Did you mean 'points'?"),
        ("Grid.points", 3, "Grid: unknown key. Did you mean 'grid'?"),
        ("points", 3, "Did you mean 'grid.points'?"),
        ("species.pery.speed", 2, "did you mean 'prey' for 'pery'?"),
        (f"{PREY}.interactions.flee.source", "predatr", "Did you mean 'predator'?"),
        (f"{PREY}.interactions.flee.kind", "repulsoin", "Did you mean 'repulsion'?"),
        (f"{PREY}.initial.shape", "gausian", "Did you mean 'gaussian'"),
        (f"{PREY}.initial.file_name", "a", "Choose from: shape, mass"),
        (f"{PREY}.initial.center", [1], f"{PREY}.initial.center: this list is too short"),
        (f"{PREY}.initial.center.2", 1, "not an index of this list of 2"),
        (f"{PREY}.speed", float("nan"), f"{PREY}.speed: should be a finite number, but is nan."),
        (f"{PREY}.speed.top", 1, "inside a plain value"),
        ("grid.points", -3, "grid.points: should be greater than"),
        ("grid.points", 3.5, "should be a whole number, but is 3.5."),
        ("grid.points", 2**70, "grid.points: this number is too large."),
        (f"{PREY}.interactions.flee.source", "\udcff", "is not valid Unicode"),
        ("grid", 3, "grid: should be a table"),
        ("grid..points", 3, "is not a key"),
        ("time.end", None, "time.end: this key is required"),
    ],
)
def test_an_error_names_the_key_and_the_remedy(key, value, words):
    with pytest.raises(kinetic.InputError) as error:
        kinetic.load("head-on", {key: value})
    assert words in str(error.value)
