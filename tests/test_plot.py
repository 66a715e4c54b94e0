"""The pictures show the data that they were given."""

import jax
import numpy as np
import pytest
from problems import HS71, WORKED

from jaxopt_sqp import multistart, plot, solve


def test_paths_and_histories():
    problem = WORKED["parabola"].problem
    solution = solve(problem, [-1, 4], history=True)
    ax = plot.contours(problem, {"SQP": solution})
    np.testing.assert_array_equal(
        ax.lines[0].get_xydata(), solution.history.x[: solution.steps + 1]
    )
    grey = ax.collections[0].get_paths()[0]
    assert grey.contains_point((0.5, 0.3)) and not grey.contains_point((0, 2))
    assert plot.convergence(solution).lines[0].get_ydata()[0] == 8


@pytest.mark.slow
def test_basins():
    problem = WORKED["upper region"].problem.replace(bounds=([-2, -3], [2, 3]))
    result = multistart(problem, key=jax.random.key(0), count=30)
    lines = plot.basins(problem, result).lines
    assert [len(line.get_xdata()) for line in lines[:4:2]] == result.hits.tolist()


def test_needs_two_variables_and_a_history():
    solution = solve(HS71, [1, 5, 5, 1])
    with pytest.raises(ValueError, match="the problem has 4"):
        plot.contours(HS71, solution)
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(solution)
