"""The failures a user can meet. Each message names the cause and the remedy."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The scenario, an option or an input file is wrong. Nothing was computed or written."""


class RunError(RuntimeError):
    """A run began and could not finish. Its committed frames are intact."""


class RunWarning(UserWarning):
    """A run goes on, but its results or its speed deserve a second look."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of an error message: the likeliest intended choice, then all of them."""
    names = list(choices)
    close = get_close_matches(word, names, n=1)
    guess = f"Did you mean '{close[0]}'? " if close else ""
    return f"{guess}Choose from: {', '.join(names)}."
