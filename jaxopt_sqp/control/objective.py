"""The objective of a control problem, which also tells the solver how the problem splits by stage.

A *stage* is one time step. A *term* is a cost or a constraint function that applies over a range of
stages, and a *segment* collects the terms that have the same range. Each stage *carries* its state
and a copy of any earlier variable that is still needed, so that its functions read only its own
variables. The *links* are the constraints that set each stage's state: the initial condition and
the dynamics. A *place* is an index into the flat vector of variables or of constraints.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_sqp.backend.arrays import PyTree
from jaxopt_sqp.control.stages import Given, Stage, Term, excesses, first_state, merged, varying
from jaxopt_sqp.control.trajectory import Trajectory
from jaxopt_sqp.problem.constraints import is_constraint
from jaxopt_sqp.problem.inputs import ravel, unravel
from jaxopt_sqp.problem.smooth import Smooth
from jaxopt_sqp.problem.stages import Segment, Stages


@dataclass(frozen=True, eq=False)
class Objective:
    """The sum of a control problem's cost terms, as a function of the whole trajectory."""

    costs: Sequence[Term]

    def __call__(self, x: Trajectory, *args: PyTree) -> Array | int:
        return sum(jnp.sum(cost(x, *args)) for cost in self.costs)

    def stages(
        self,
        constraints: PyTree,
        variables: Trajectory,
        multipliers: PyTree,
        smooth: Callable[..., Smooth],
    ) -> Stages:
        """Describe the problem stage by stage, for the linear algebra that exploits that structure.

        Only the shapes of `variables` and `multipliers` are used. `smooth(function, width)` traces
        a function of the `width` variables of one stage.
        """
        x, places = _numbered(variables), _numbered(multipliers)
        structure: Any
        leaves, structure = jax.tree.flatten(constraints, is_leaf=is_constraint)
        pairs = zip(leaves, structure.flatten_up_to(places), strict=True)
        rows = {c.function: own for c, own in pairs if isinstance(c.function, Term)}
        terms = [term for term in (*self.costs, *rows) if term.start < term.stop]
        local = _by_stage(x, [*self.costs, *rows])
        count = len(jax.tree.leaves(x.states)[0])
        table, shapes = _table(local, count), jax.tree.map(lambda a: a[0], local)
        segments = []
        for span in dict.fromkeys((term.start, term.stop) for term in terms):
            here = [term for term in terms if (term.start, term.stop) == span]
            costs, own = [t for t in here if t not in rows], [t for t in here if t in rows]
            function = smooth(partial(_evaluate, costs, own, shapes), table.shape[1])
            segments.append(
                Segment(function, *span, _table([rows[t] for t in own], span[1] - span[0]))
            )
        links = [_table(places["initial_state"], 1), _table(places["dynamics"], count - 1)]
        return Stages(
            table, _table(local[:4], count).shape[1], np.concatenate(links), tuple(segments)
        )


def _numbered(shapes: PyTree) -> PyTree:
    """Return a pytree of these shapes in which each entry is its own index in the flat vector."""
    return unravel(np.arange(sum(math.prod(a.shape) for a in jax.tree.leaves(shapes))), shapes)


def _table(tree: PyTree, stages: int) -> np.ndarray:
    """Return a matrix of the tree's leaves side by side, with a row for each stage."""
    columns = (leaf.reshape(stages, leaf.size // stages) for leaf in jax.tree.leaves(tree))
    return np.concatenate([np.zeros((stages, 0), int), *columns], axis=1)


def _by_stage(x: Trajectory, terms: Sequence[Term]) -> Stage:
    """Return the places of every stage's variables, given a trajectory `x` of places.

    Each leaf has a row for each stage, which holds -1 where the stage lacks that variable. The
    previous input and the first state are carried only if some term reads them.
    """
    count, read = len(jax.tree.leaves(x.states)[0]), {term.reads for term in terms}

    def placed(tree: PyTree, start: int, stop: int) -> PyTree:
        def padded(rows: np.ndarray) -> np.ndarray:
            margins = [(start, count - stop)] + [(0, 0)] * (rows.ndim - 1)
            return np.pad(rows, margins, constant_values=-1)

        return jax.tree.map(padded, tree)

    def repeated(tree: PyTree, start: int, stop: int) -> PyTree:
        return placed(
            jax.tree.map(lambda a: np.repeat(a[None], stop - start, 0), tree), start, stop
        )

    softs = {term.soft: term for term in terms if term.soft is not None}
    return Stage(
        x.states,
        placed(x.inputs, 1, count) if "change" in read else None,
        repeated(first_state(x), 1, count) if "ends" in read else None,
        repeated(x.shared, 0, count),
        placed(x.inputs, 0, count - 1),
        {
            number: (repeated if term.is_single else placed)(
                excesses(x)[number], term.start, term.stop
            )
            for number, term in softs.items()
        },
    )


def _evaluate(
    costs: list[Term],
    rows: list[Term],
    shapes: Stage,
    x: Array,
    number: Array,
    given: Given,
    *args: object,
) -> Array:
    """Return one vector with the cost of a stage followed by its constraint values.

    `x` holds the flat variables of the stage, `shapes` their structure and `number` the stage's
    index. `rows` are the constraint terms.
    """
    stage, own = unravel(x, shapes), merged(args, varying(args, number))
    if stage.previous is not None and given.previous_input is not None:
        pairs = given.previous_input, stage.previous
        previous = jax.tree.map(lambda a, b: jnp.where(number == 0, a.astype(b.dtype), b), *pairs)
        stage = stage._replace(previous=previous)

    def value(term: Term) -> PyTree:
        at = stage._replace(excess=stage.excess.get(term.soft))
        return term.at(at, given, own)

    return ravel([sum(map(value, costs)), *map(value, rows)], x.dtype)
