"""Check the fields of a control problem, and restate it as an ordinary `Problem`.

The restatement is by multiple shooting: all states and inputs are variables, and the dynamics are
equality constraints. Each of the user's functions becomes a `Term`, which applies it over a range
of stages (time steps). A *soft* limit may be exceeded at a price. It gets nonnegative variables for
the amount by which it is exceeded, its *excess*, and a cost term that charges for them.
"""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_sqp.backend.arrays import PyTree, is_concrete
from jaxopt_sqp.control.objective import Objective
from jaxopt_sqp.control.stages import (
    Cost,
    Defects,
    Given,
    PerStage,
    Price,
    Reads,
    Term,
    first_state,
)
from jaxopt_sqp.control.trajectory import Excess, Trajectory
from jaxopt_sqp.problem.constraints import (
    Constraint,
    Soft,
    check_constraints,
    is_limit,
    itself,
    read_bounds,
)
from jaxopt_sqp.problem.inputs import as_arrays, ravel, spread, unravel
from jaxopt_sqp.problem.normalise import flat_bounds
from jaxopt_sqp.problem.problem import (
    Arguments,
    Problem,
    StagedProblem,
    Statement,
    read_args,
    unchecked,
)

# Where a function applies: which variables it reads, its first stage, and one past its last stage.
Place = tuple[Reads, int, int]


@dataclass(frozen=True, eq=False)
class Description(Statement):
    """The fields of a control problem and their checks. `ControlProblem` documents each field."""

    dynamics: Callable[..., PyTree]
    stage_cost: Callable[..., jax.typing.ArrayLike]
    initial_state: PyTree
    horizon: int
    terminal_cost: Callable[..., jax.typing.ArrayLike] | None = None
    constraints: PyTree = ()
    terminal_constraints: PyTree = ()
    state_bounds: PyTree = None
    input_bounds: PyTree = None
    args: tuple[PyTree, ...] = ()
    _: KW_ONLY
    shared: PyTree = None
    shared_bounds: PyTree = None
    change_cost: Callable[..., jax.typing.ArrayLike] | None = None
    change_constraints: PyTree = ()
    change_bounds: PyTree = None
    previous_input: PyTree = None
    boundary_constraints: PyTree = ()
    free_initial: PyTree = None
    initial_cost: Callable[..., jax.typing.ArrayLike] | None = None

    def __post_init__(self) -> None:
        for name in FUNCTIONS:
            function = getattr(self, name)
            if not (callable(function) or (function is None and name not in FUNCTIONS[:2])):
                raise TypeError(f"`{name}` must be a function, but is a {type(function).__name__}.")
        if not isinstance(self.horizon, int | np.integer) or self.horizon < 1:
            raise ValueError(f"`horizon` must be a whole number from 1, but is {self.horizon!r}.")
        if self.initial_state is None:
            raise TypeError(
                "`initial_state` is None. To leave it free, give a guess and free_initial=True."
            )
        if self.shared is None and self.shared_bounds is not None:
            raise ValueError("`shared_bounds` needs `shared`, a guess of the shared unknowns.")
        for name, value in list(vars(self).items()):
            if name.endswith("constraints"):
                check_constraints(value)
            elif name.endswith("bounds"):
                vars(self)[name] = _read_bounds(value, name)
            elif name in ("initial_state", "shared", "previous_input", "free_initial"):
                vars(self)[name] = as_arrays(value)
        vars(self)["args"] = read_args(self.args)
        for leaf in jax.tree.leaves([arg for arg in self.args if isinstance(arg, PerStage)]):
            if np.shape(leaf)[:1] not in ((self.horizon,), (self.horizon + 1,)):
                raise ValueError(
                    f"`per_stage` data needs {self.horizon} or {self.horizon + 1} rows for this "
                    f"horizon, but has shape {np.shape(leaf)}."
                )


# The fields that hold a cost function.
COSTS = "stage_cost", "terminal_cost", "change_cost", "initial_cost"

# The fields that hold a function. Only `dynamics` and `stage_cost`, which come first, are required.
FUNCTIONS = "dynamics", *COSTS


def _read_bounds(bounds: object, name: str) -> tuple[PyTree, PyTree] | Soft | None:
    """Check and return the bounds in the field `name`. Only state and change bounds may be soft."""
    if not isinstance(bounds, Soft):
        return read_bounds(bounds, name)
    if name not in ("state_bounds", "change_bounds"):
        raise TypeError(f"`{name}` cannot be soft. State a soft constraint on them instead.")
    if bounds.constraint.function is not itself:
        raise TypeError(f"Soft `{name}` are written soft((lower, upper), price).")
    return bounds


def _places(problem: Description) -> dict[str, Place]:
    """Return, for each field, which variables its functions read and at which stages."""
    horizon = int(problem.horizon)
    stages: Place = "stage", 0, horizon
    changes: Place = "change", int(problem.previous_input is None), horizon
    last: Place = "state", horizon, horizon + 1
    return {
        "dynamics": stages,
        "stage_cost": stages,
        "constraints": stages,
        "terminal_cost": last,
        "terminal_constraints": last,
        "change_cost": changes,
        "change_bounds": changes,
        "change_constraints": changes,
        "initial_cost": ("state", 0, 1),
        "boundary_constraints": ("ends", horizon, horizon + 1),
        "state_bounds": ("states", 0, horizon + 1),
    }


def _limits(problem: Description) -> dict[str, PyTree]:
    """Return the user's constraints by the name of their field.

    Bounds on the input's change and soft state bounds are included, since they are not plain bounds
    on variables. The names are sorted as JAX sorts a dict's keys, so that the soft constraints are
    numbered in the order in which their excesses are flattened.
    """
    found = {
        name: getattr(problem, name) for name in ("change_constraints", "boundary_constraints")
    }
    found = {name: tree for name, tree in found.items() if jax.tree.leaves(tree, is_leaf=is_limit)}
    found |= {name: getattr(problem, name) for name in ("constraints", "terminal_constraints")}
    if (bounds := problem.change_bounds) is not None:
        found["change_bounds"] = bounds if isinstance(bounds, Soft) else Constraint(itself, *bounds)
    if isinstance(problem.state_bounds, Soft):
        found["state_bounds"] = problem.state_bounds
    return dict(sorted(found.items()))


def _initial(problem: Description) -> Constraint:
    """Return the constraint that fixes state 0. Entries that are free get infinite limits."""
    state = problem.initial_state
    if problem.free_initial is None:
        return Constraint(first_state, state, None, equality=True)
    if any(flags.dtype != bool for flags in jax.tree.leaves(problem.free_initial)):
        raise TypeError("`free_initial` must hold True or False for each entry, and not indices.")
    free = unravel(spread(problem.free_initial, state, False, bool, "mask `free_initial`"), state)
    where = np.where if is_concrete((free, state)) else jnp.where
    low, high = (
        jax.tree.map(lambda a, b, c=c: where(a, c, b), free, state) for c in (-np.inf, np.inf)
    )
    return Constraint(first_state, low, high)


def _bounds(problem: Description, any_soft: bool) -> tuple[Trajectory, Trajectory] | None:
    """Return the lower and the upper bounds on the variables, or None if there are none.

    If `any_soft` is true, they include the lower bound of zero on every excess.
    """
    states = None if isinstance(problem.state_bounds, Soft) else problem.state_bounds
    pairs = states, problem.input_bounds, problem.shared_bounds, (0, np.inf) if any_soft else None
    lower, upper = (
        Trajectory(*side) for side in zip(*(a or (None, None) for a in pairs), strict=True)
    )
    # A `Trajectory` drops a `shared` of None from its pytree, which would then not match x. So a
    # missing bound on the shared unknowns is written as an infinite one.
    if problem.shared is not None:
        lower, upper = (
            side._replace(shared=far) if side.shared is None else side
            for side, far in ((lower, -np.inf), (upper, np.inf))
        )
    return (lower, upper) if any(pairs) else None


def stated(problem: Description) -> Problem:
    """Return the ordinary problem, in the whole trajectory, that is equivalent to `problem`.

    Its `args` are a `Given` followed by the user's own.
    """
    places = _places(problem)
    prices: list[PyTree] = []
    given = ((name, getattr(problem, name)) for name in COSTS)
    costs: list[Term] = [Cost(f, *places[name], name=name) for name, f in given if f is not None]

    def over_stages(place: Place, limit: Constraint | Soft) -> Constraint:
        """Apply a constraint over its stages. For a soft one, also record its price and cost."""
        if isinstance(limit, Constraint):
            return replace(limit, function=Term(limit.function, *place))
        costs.append(Price(itself, *place, len(prices)))
        term = Term(limit.constraint.function, *place, len(prices))
        prices.append(limit.price)
        return replace(limit.constraint, function=term)

    constraints = {
        name: jax.tree.map(partial(over_stages, places[name]), tree, is_leaf=is_limit)
        for name, tree in _limits(problem).items()
    }
    defects = Constraint(Defects(problem.dynamics, *places["dynamics"]), 0.0, None, equality=True)
    return unchecked(
        StagedProblem,
        objective=Objective(costs),
        constraints=constraints | {"initial_state": _initial(problem), "dynamics": defects},
        bounds=_bounds(problem, any_soft=bool(prices)),
        args=(Given(problem.previous_input, prices), *problem.args),
    )


def _for_each_soft(
    problem: Description, function: Callable[[Term, Constraint], Sequence[PyTree]]
) -> PyTree:
    """Build a value for `Trajectory.excess` by calling `function` on each soft limit.

    `function(term, constraint)` gets the limit as if it were hard, and returns the pair (below,
    above). The result is None if the problem has no soft limits.
    """

    def own(place: Place, limit: Constraint | Soft) -> Excess | None:
        if not isinstance(limit, Soft):
            return None
        rule = limit.constraint
        below, above = function(Term(rule.function, *place), rule)
        has_upper = rule.equality or rule.high is not None
        return Excess(None if rule.low is None else below, above if has_upper else None)

    places = _places(problem)
    trees = {
        name: jax.tree.map(partial(own, places[name]), tree, is_leaf=is_limit)
        for name, tree in _limits(problem).items()
    }
    return {name: tree for name, tree in trees.items() if jax.tree.leaves(tree)} or None


def _has_excess(problem: Description, x: Trajectory) -> bool:
    """Return whether `x.excess` has the structure that the problem's soft limits need."""
    skeleton: Any = jax.tree.structure(_for_each_soft(problem, lambda *_: (0, 0)))
    try:
        return all(side is not None for side in skeleton.flatten_up_to(x.excess))
    except (TypeError, ValueError):
        return False


def with_excess(problem: Description, x: Trajectory, exact: bool) -> Trajectory:
    """Return `x` with an excess for each soft limit, unless it has them already.

    If `exact` is true, each excess is measured at `x`, clipped to the hard bounds. Otherwise it is
    zero.
    """
    if _has_excess(problem, x):
        return x
    arrays, arguments = Arguments.split((Given(problem.previous_input, []), *problem.args))
    x, dtype = x._replace(excess=None), jax.tree.leaves(x)[0].dtype

    def zeros(term: Term, _: Constraint) -> list[PyTree]:
        shapes = jax.eval_shape(
            lambda x, arrays: term(x, *arguments.join_for_jax(arrays)), x, arrays
        )
        return [jax.tree.map(lambda a: np.zeros(a.shape, dtype), shapes)] * 2

    def measured(term: Term, rule: Constraint) -> list[PyTree]:
        bounds = unchecked(Problem, bounds=_bounds(problem, any_soft=False))
        inside = unravel(jnp.clip(ravel(x, dtype), *flat_bounds(bounds, x)), x)
        results = jax.tree.map(jnp.asarray, term(inside, *arguments.join_for_jax(arrays)))
        low = spread(rule.low, results, -np.inf, dtype, "limit")
        high = low if rule.equality else spread(rule.high, results, np.inf, dtype, "limit")
        values = ravel(results, dtype)
        return [unravel(jnp.maximum(side, 0), results) for side in (low - values, values - high)]

    return x._replace(excess=_for_each_soft(problem, measured if exact else zeros))
