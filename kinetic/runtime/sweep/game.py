"""The zero-sum game in which predators and prey each choose a strategy, unknown to the other."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import linprog


class Solution(NamedTuple):
    """The value of a game, and how often each side should play each of its strategies."""

    value: float
    rows: Float[np.ndarray, " row"]
    columns: Float[np.ndarray, " column"]


def solve_game(payoff: Float[np.ndarray, "row column"]) -> Solution:
    """Optimal mixed strategies, where the rows' player wants a high payoff and the columns' a low one.

    By von Neumann's minimax theorem this is a linear programme: maximise v over mixtures p such that
    Σ_i p_i payoff_ij ≥ v for every column j. The columns' mixture is its dual solution.
    """
    rows, columns = payoff.shape
    result = linprog(
        c=np.append(np.zeros(rows), -1.0),
        A_ub=np.column_stack([-payoff.T, np.ones(columns)]),
        b_ub=np.zeros(columns),
        A_eq=[np.append(np.ones(rows), 0.0)],
        b_eq=[1.0],
        bounds=[(0, None)] * rows + [(None, None)],
    )
    return Solution(float(result.x[-1]) + 0.0, np.abs(result.x[:-1]), np.abs(result.ineqlin.marginals))
