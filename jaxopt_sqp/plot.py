"""Plots of problems and solves. They need matplotlib, which the `plot` extra installs."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxopt_sqp.algebra.execute import flatten
from jaxopt_sqp.backend.arrays import PyTree, Tree
from jaxopt_sqp.multistart import MultiStart
from jaxopt_sqp.problem.excess import hardened
from jaxopt_sqp.problem.normalise import normalise, read_point
from jaxopt_sqp.problem.problem import Problem
from jaxopt_sqp.problem.solution import History, Solution

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("jaxopt_sqp.plot needs matplotlib: install the `plot` extra.") from error

__all__ = ["basins", "contours", "convergence"]

Searches = MultiStart | Mapping[str, MultiStart]
Solutions = Solution | Mapping[str, Solution]
Window = tuple[tuple[float, float], tuple[float, float]]

# The functions are evaluated on a grid with this many points along each side.
_GRID = 300
# The objective gets at most this many contour levels.
_LEVELS = 14
# The default border around the points that are shown, as a fraction of their extent.
_MARGIN = 0.15


def contours(
    problem: Problem,
    solutions: Solutions | None = None,
    window: Window | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the contours of a problem in two variables, with the paths of any solves.

    The infeasible region is grey, and the limits of the constraints, including equalities, are
    black lines. Soft constraints are drawn as if they were hard. Each solution is marked by a star.
    Use it to see the shape of a small problem, or to compare the routes that methods take.

    Args:
        problem: A problem with exactly two variables. Without `solutions`, its x must be a vector
            of length 2.
        solutions: One solution, or a dict of them by their label in the legend. Those from
            `solve(..., history=True)` also show their path. None draws only the problem.
        window: The region to show, as `((left, right), (bottom, top))`. None fits it around the
            solutions and their paths, or around the bounds if there are no solutions.
        ax: The matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes that were drawn on.

    Raises:
        ValueError: If a solution does not have two variables, or if there is no `window`, no
            solution and no finite bounds to say what to show.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp import plot
        >>> problem = jsqp.Problem(lambda x: x @ x, jsqp.ge(jnp.sum, 1))
        >>> solution = jsqp.solve(problem, jnp.array([2.0, 0.0]), history=True)
        >>> ax = plot.contours(problem, solution)
        >>> print(ax.lines[-1].get_xydata().round(2))  # the position of the star
        [[0.5 0.5]]
    """
    named = _named(solutions)
    paths = {
        label: _plane(*_valid(s.history.x, s)) if s.history else _plane(s.x, 1)
        for label, s in named.items()
    }
    like = next(iter(named.values())).x if named else np.zeros(2)
    ax = _draw_problem(problem, like, list(paths.values()), window, ax)
    for label, path in paths.items():
        (line,) = ax.plot(*path.T, "o-", markersize=3.5, linewidth=1.3, label=label or None)
        ax.plot(*path[-1], "*", markersize=14, color=line.get_color(), markeredgecolor="black")
    if any(paths):
        ax.legend()
    return ax


def convergence(solutions: Solutions | Searches, ax: Axes | None = None) -> Axes:
    """Draw how solves or searches have converged.

    For a `Solution`, it draws the stationarity (solid) and the violation (dashed) at each step, on
    a logarithmic scale. Residuals below machine epsilon are drawn at that level, and a violation
    that is always zero is left out. For a `MultiStart` from `multistart` or `global_search`, it
    draws the best value so far against the number of solves.

    Args:
        solutions: A `Solution` from `solve(..., history=True)` or a `MultiStart`. It may also be a
            dict of results of one of these kinds, by their label in the legend.
        ax: The matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes that were drawn on.

    Raises:
        ValueError: If a solution has no history.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp import plot
        >>> problem = jsqp.Problem(lambda x: x @ x, jsqp.ge(jnp.sum, 1))
        >>> solution = jsqp.solve(problem, jnp.zeros(2), history=True)
        >>> ax = plot.convergence(solution)
        >>> print([line.get_label() for line in ax.lines])
        ['stationarity', 'violation']
    """
    ax = ax or plt.subplots(layout="constrained")[1]
    named: Mapping[str, Any] = solutions if isinstance(solutions, Mapping) else {"": solutions}
    if all(isinstance(result, MultiStart) for result in named.values()):
        return _draw_records(named, ax)
    for label, solution in named.items():
        if solution.history is None:
            raise ValueError("`convergence` needs a history: call solve(..., history=True).")
        history: History = jax.tree.map(np.asarray, _valid(solution.history, solution)[0])
        floor = np.finfo(history.value.dtype).eps
        prefix = f"{label}: " * bool(label)
        (line,) = ax.semilogy(history.stationarity.clip(floor), ".-", label=prefix + "stationarity")
        if history.violation.any():
            ax.semilogy(
                history.violation.clip(floor),
                "--",
                color=line.get_color(),
                label=prefix + "violation",
            )
    ax.set(xlabel="step", ylabel="residual")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(fontsize="small")
    return ax


def _draw_records(results: Mapping[str, MultiStart], ax: Axes) -> Axes:
    """Draw, for each search, the best value so far against the number of solves."""
    for label, result in results.items():
        members = jax.tree.map(np.asarray, result.solutions)
        best = np.fmin.accumulate(np.where(members.success, members.value, np.nan))
        ax.step(np.arange(1, len(best) + 1), best, where="post", label=label)
    ax.set(xlabel="solves", ylabel="best value", xscale="log")
    if any(results):
        ax.legend(fontsize="small")
    return ax


def basins(
    problem: Problem, result: MultiStart, window: Window | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the starts of a multi-start in two variables, coloured by the optimum that each reached.

    The colours show the basins of attraction, over the same picture of the problem as `contours`
    draws. Each optimum is a star, and the legend gives its value and its number of starts. A black
    cross marks a start whose solve failed, or reached an optimum beyond the `max_optima` lowest.

    Args:
        problem: The problem that was solved, which has exactly two variables.
        result: The result of `multistart` or `global_search`.
        window: The region to show, as `((left, right), (bottom, top))`. None fits it around the
            starts and the optima.
        ax: The matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes that were drawn on.

    Raises:
        ValueError: If the problem does not have two variables.

    Examples:
        This problem has minima at (−1, 0) and (1, 0), and two starts reach each of them.

        >>> import jax.numpy as jnp
        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp import plot
        >>> problem = jsqp.Problem(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2 + 1)
        >>> starts = jnp.array([[-1.1, 0.5], [-0.9, -0.5], [0.9, 0.5], [1.1, -0.5]])
        >>> ax = plot.basins(problem, jsqp.multistart(problem, starts))
        >>> print([text.get_text() for text in ax.get_legend().get_texts()])
        ['1 (2 starts)', '1 (2 starts)']
    """
    labels, hits = np.asarray(result.labels), np.asarray(result.hits)
    starts, optima = _plane(result.starts, len(labels)), _plane(result.optima.x, len(hits))
    ax = _draw_problem(problem, result.best.x, [starts, optima[hits > 0]], window, ax, margin=0.03)
    for index in np.flatnonzero(hits):
        label = f"{float(result.optima.value[index]):.5g} ({hits[index]} starts)"
        ax.plot(*starts[labels == index].T, ".", color=f"C{index}", label=label)
        ax.plot(
            *optima[index], "*", markersize=16, color=f"C{index}", markeredgecolor="black", zorder=3
        )
    if (labels < 0).any():
        ax.plot(*starts[labels < 0].T, "x", color="black", markersize=4, label="other or failed")
    ax.legend(title="optimum", fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _named(solutions: Solutions | None) -> Mapping[str, Solution]:
    """Return the solutions as a dict by label. A single solution gets the empty label."""
    return {"": solutions} if isinstance(solutions, Solution) else solutions or {}


def _valid(rows: Tree, solution: Solution) -> tuple[Tree, int]:
    """Return the rows of a history for the start and the steps taken, and their number."""
    count = int(solution.steps) + 1
    return jax.tree.map(lambda column: column[:count], rows), count


def _plane(points: PyTree, count: int) -> np.ndarray:
    """Flatten a batch of `count` pytrees of two variables into a matrix of shape (count, 2)."""
    if not count:
        return np.zeros((0, 2))
    flat = np.hstack([np.reshape(leaf, (count, -1)) for leaf in jax.tree.leaves(points)])
    if flat.shape[1] != 2:
        raise ValueError(f"Only two variables can be drawn, but the problem has {flat.shape[1]}.")
    return flat


def _draw_problem(
    problem: Problem,
    like: PyTree,
    shown: list[np.ndarray],
    window: Window | np.ndarray | None,
    ax: Axes | None,
    margin: float = _MARGIN,
) -> Axes:
    """Draw the objective's contours, the infeasible region and the limits of the constraints.

    `like` has the structure of x. Without a `window`, the view is fitted around the arrays of
    points in `shown`, or else around the bounds, with a border of `margin` times their extent.
    """
    problem = hardened(problem) if isinstance(problem, Problem) else problem
    like = read_point(problem, like)
    form = flatten(normalise(problem, like), like)
    lower, upper = np.asarray(form.limits.lower), np.asarray(form.limits.upper)
    if window is None:
        corners = np.vstack(shown) if shown else np.stack([lower, upper])
        if not np.isfinite(corners).all():
            raise ValueError("Give a `window`, a solution or finite bounds to say what to show.")
        spans = np.ptp(corners, axis=0)
        border = margin * np.where(
            spans > 0, np.maximum(spans, spans.max() / 3), max(spans.max(), 5)
        )
        window = np.stack([corners.min(axis=0) - border, corners.max(axis=0) + border], axis=1)
    grid = np.meshgrid(*(np.linspace(first, last, _GRID) for first, last in window))
    points = np.stack(grid, axis=-1).reshape(-1, 2).astype(form.dtype)
    inside = np.clip(points, lower, upper)  # the functions may be undefined beyond the bounds
    outside = (inside != points).any(axis=1).reshape(_GRID, _GRID)
    values, constraints = (
        np.asarray(a).reshape(_GRID, _GRID, -1) for a in jax.jit(jax.vmap(form.values))(inside)
    )

    ax = ax or plt.subplots(layout="constrained")[1]
    low, high = np.asarray(form.limits.low), np.asarray(form.limits.high)
    violated = ((constraints < low) | (constraints > high)) & (low != high)
    ax.contourf(*grid, 1.0 * (violated.any(axis=2) | outside), [0.5, 1.5], colors=["0.88"])
    heights = np.ma.masked_invalid(np.ma.array(values[..., 0], mask=outside))
    if heights.count() and np.ptp(heights.compressed()) > 0:
        # The levels are quantiles of the values, closer together near the lowest. Unlike evenly
        # spaced levels, they show a narrow valley as clearly as a bowl.
        levels = np.unique(np.quantile(heights.compressed(), np.linspace(0.1, 0.98, _LEVELS) ** 2))
        ax.contour(*grid, heights, levels, colors="0.55", linewidths=0.6, linestyles="solid")
    for index in range(form.m):
        surface = np.ma.masked_invalid(np.ma.array(constraints[..., index], mask=outside))
        for limit in {low[index], high[index]}:
            if surface.count() and surface.min() < limit < surface.max():
                ax.contour(
                    *grid, surface, [limit], colors="black", linewidths=1.2, linestyles="solid"
                )
    ax.set(xlim=window[0], ylim=window[1], xlabel="$x_1$", ylabel="$x_2$")
    return ax
