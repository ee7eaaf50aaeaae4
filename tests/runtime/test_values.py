import math

import pytest
from pydantic import TypeAdapter, ValidationError

from kinetic.runtime.values import Angle, Name


@pytest.mark.parametrize(
    ("text", "radians"),
    [
        ("pi", math.pi),
        ("pi/2", math.pi / 2),
        ("-3*pi/4", -3 * math.pi / 4),
        (" 2 Pi / 3 ", 2 * math.pi / 3),
        ("0.5π", math.pi / 2),
        ("90deg", math.pi / 2),
        ("-45 °", -math.pi / 4),
        ("180 degrees", math.pi),
        ("1.5e-1 rad", 0.15),
        (2, 2.0),
    ],
)
def test_angles_may_be_text(text, radians):
    assert TypeAdapter(Angle).validate_python(text) == radians


@pytest.mark.parametrize(
    "text", ["", "-", "deg", "/2", "pi/0", "pi deg", "2**3", "*pi", "abs(1)", "1" * 200 + "x"]
)
def test_other_text_is_not_an_angle(text):
    with pytest.raises(ValidationError, match="is not an angle"):
        TypeAdapter(Angle).validate_python(text)


def test_accented_names_take_one_spelling():
    assert TypeAdapter(Name).validate_python("ze\u0300bre") == "z\u00e8bre"


@pytest.mark.parametrize(
    "name", ["", "a/b", "=1+1", "-a", "$x$", "[red]", "a,b", "a\n", "\x1b[0m", "_a", "a" * 65]
)
def test_a_name_holds_nothing_that_another_tool_would_interpret(name):
    with pytest.raises(ValidationError, match="starts with a letter"):
        TypeAdapter(Name).validate_python(name)
