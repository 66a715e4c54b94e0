"""What all methods share: the iterate, how a step is concluded, and the public `init` and `step`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_sqp.backend.arrays import all_finite, count, length, norm, select, sizes, smallest
from jaxopt_sqp.backend.tracing import is_concrete
from jaxopt_sqp.problem.flatten import flatten, normalise
from jaxopt_sqp.problem.form import Form, Point
from jaxopt_sqp.problem.inputs import ravel, read_start
from jaxopt_sqp.problem.kkt import Check, Gauge, check_kkt, conflict, default_tolerance
from jaxopt_sqp.problem.problem import Problem
from jaxopt_sqp.problem.solution import Evaluations, Solution, Status

# Feasible iterates this many times farther out than the start are diverging.
DIVERGED = 1e15
# A start at which the functions are not finite is moved off its bounds by this share, as in IPOPT.
INWARD = 1e-2


class Request(NamedTuple):
    """Where to start and when to stop. Multipliers are None for a cold start."""

    x: Any
    multipliers: Any
    tol: Any
    max_steps: Any


class Iterate(NamedTuple):
    """What the loop knows of any method. Its status is `MAX_STEPS` for as long as it runs."""

    point: Point
    check: Check
    status: Array
    steps: Array
    evaluations: Evaluations
    steepness: Array  # see `check_kkt`
    gauge: Gauge
    max_steps: Array

    @property
    def running(self) -> Array:
        return (self.status == Status.MAX_STEPS.value) & (self.steps < self.max_steps)


class Info(NamedTuple):
    """What one step did.

    Attributes:
        step_norm: the largest change of a variable. It is zero after a rejected step.
        restoring: whether the step sought feasibility alone.
        details: a dict of further quantities, which each method documents.
    """

    step_norm: Array
    restoring: Array
    details: dict[str, Any]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class State:
    """The state of a method between steps, as a pytree.

    Attributes:
        x, value, multipliers, violation, steps: as in `Solution`.
        status: a `Status`. It is `MAX_STEPS` until the method ends in another way.
        done: whether the method has ended. Further steps change nothing.
    """

    x: Any
    value: Array
    multipliers: Any
    violation: Array
    status: Array
    steps: Array
    done: Array
    _carry: tuple[Iterate, Any]


class Method:
    """The base of all methods. A method is immutable, and static under `jit`."""

    _default_steps: ClassVar[int] = 1000

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    def init(
        self, problem: Problem, x0: Any, tol: float | None = None, max_steps: int | None = None
    ) -> State:
        """The state at the start. The arguments are those of `solve`."""
        request = read_request(self, x0, tol, max_steps)
        return _init(self, normalise(problem, request.x), request)

    def step(self, problem: Problem, state: State) -> tuple[State, Info]:
        """Take one step on the problem that `init` was given."""
        return _step(self, normalise(problem, state.x), state)

    def _view(self, form: Form) -> Form:
        """The form that this method works on. Raises if it cannot solve the problem."""
        return form.viewed_as(Form)

    def _start(self, form: Form, request: Request) -> tuple[Iterate, Any]:
        """The first iterate, and what the method remembers between steps."""
        raise NotImplementedError

    def _advance(self, form: Form, iterate: Iterate, memory: Any) -> tuple[Iterate, Any, Info]:
        raise NotImplementedError

    def _steps(self) -> int:
        return self._default_steps


def read_request(method: Any, x0: Any, tol: Any, max_steps: Any) -> Request:
    if not isinstance(method, Method):
        advice = f": write {method.__name__}()" if isinstance(method, type) else ""
        raise TypeError(f"`method` must be a method such as SQP(), but got {method!r}{advice}.")
    x0, multipliers = (x0.x, x0.multipliers) if isinstance(x0, Solution | State) else (x0, None)
    x = read_start(x0)
    dtype = jax.tree.leaves(x)[0].dtype
    tol = default_tolerance(dtype) if tol is None else tol
    max_steps = method._steps() if max_steps is None else max_steps
    if is_concrete(tol):
        if not 0 < tol < 1:
            raise ValueError(f"`tol` must be above 0 and below 1, but is {tol}.")
        tol = np.asarray(tol, dtype)
    if is_concrete(max_steps):
        if not 0 <= max_steps < 2**31 or max_steps != int(max_steps):
            raise ValueError(f"`max_steps` must be a whole number from 0, but is {max_steps}.")
        max_steps = np.int32(max_steps)
    return Request(x, multipliers, tol, max_steps)


def flatten_request(form: Form, x: Array, request: Request) -> Request:
    multipliers = request.multipliers
    if multipliers is not None:
        multipliers = ravel(multipliers, form.dtype)
        if len(multipliers) != form.m:
            raise ValueError(
                f"The warm start has {len(multipliers)} multipliers, but the problem has {form.m} "
                "constraint values. Start from `solution.x` instead."
            )
        multipliers = jnp.where(jnp.isfinite(multipliers), multipliers, 0)
    return Request(x, multipliers, form.number(request.tol), count(request.max_steps))


def checked_view(method: Method, form: Form) -> Form:
    form = method._view(form)
    form.check_size()
    return form


@partial(jax.jit, static_argnums=0)
def _init(method: Method, problem: Problem, request: Request) -> State:
    form, x = flatten(problem, request.x)
    form = checked_view(method, form)
    with jax.default_matmul_precision("highest"):
        return _state(form, *method._start(form, flatten_request(form, x, request)))


@partial(jax.jit, static_argnums=0)
def _step(method: Method, problem: Problem, state: State) -> tuple[State, Info]:
    form = checked_view(method, flatten(problem, state.x)[0])
    with jax.default_matmul_precision("highest"):
        advance = jax.jit(lambda carry: method._advance(form, *carry))
        idle = jax.tree.map(jnp.zeros_like, advance.eval_shape(state._carry)[2])
        *carry, info = lax.cond(state.done, lambda carry: (*carry, idle), advance, state._carry)
    return _state(form, *carry), info


def _state(form: Form, iterate: Iterate, memory: Any) -> State:
    point, check = iterate.point, iterate.check
    return State(
        form.variables(point.x),
        point.value,
        form.by_constraint(check.multipliers),
        check.violation,
        iterate.status,
        iterate.steps,
        ~iterate.running,
        (iterate, memory),
    )


def first_iterate(
    form: Form,
    request: Request,
    evaluate: Callable[[Array], Point] | None = None,
    test: bool = True,
) -> Iterate:
    """Move the start inside the bounds and evaluate it. Without `test`, it cannot be `SOLVED`."""
    evaluate = evaluate or (lambda x: form.linearise(x, form.objective(x), form.constraints(x)))
    low, high = (jnp.concatenate(pair) for pair in ((form.low, form.lower), (form.high, form.upper)))
    valid = ((low <= high) & (low < np.inf) & (high > -np.inf)).all() & all_finite(request.x)
    x = jnp.where(valid, jnp.clip(request.x, form.lower, form.upper), request.x)
    point, finite, tries = _evaluate_inside(form, x, evaluate)
    gauge, zero = Gauge.at(form, point, request.tol), form.number(0)
    multipliers = jnp.zeros_like(form.low) if request.multipliers is None else request.multipliers
    if test:
        check, steepness, probed = check_kkt(form, point, multipliers, gauge, zero + np.inf)
        steepness = jnp.where(probed, steepness, 0)
    else:
        check, _, _ = check_kkt(form, point, multipliers, gauge, None)
        check, steepness, probed = check._replace(optimal=jnp.asarray(False)), zero, count(0)
    status = first_status(
        (~valid, Status.INVALID_INPUT), (~finite, Status.NON_FINITE), (check.optimal, Status.SOLVED)
    )
    evaluations = Evaluations(tries, tries + count(probed), count(0))
    return Iterate(point, check, status, count(0), evaluations, steepness, gauge, request.max_steps)


def _evaluate_inside(
    form: Form, x: Array, evaluate: Callable[[Array], Point]
) -> tuple[Point, Array, Array]:
    """Evaluate at x or, if that fails on a bound (as log(x) does at 0), a little way inside."""
    if not form.layout.bounded:
        point = evaluate(x)
        return point, all_finite(point), count(1)
    margin = INWARD * jnp.minimum(form.upper - form.lower, sizes(x))
    inside = jnp.where(x == form.lower, x + margin, jnp.where(x == form.upper, x - margin, x))

    def attempt(carry: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
        point = evaluate(jnp.where(carry[2] == 0, x, inside))
        return point, all_finite(point), carry[2] + 1

    # A loop, so that the functions are compiled once.
    evaluate = jax.jit(evaluate)
    blank = jax.tree.map(jnp.zeros_like, evaluate.eval_shape(x))
    tries = 1 + count((inside != x).any())
    start = (blank, jnp.asarray(False), count(0))
    return lax.while_loop(lambda carry: ~carry[1] & (carry[2] < tries), attempt, start)


def first_status(*cases: tuple[Array, Status]) -> Array:
    """The status of the first case that holds, or `MAX_STEPS`."""
    status = count(Status.MAX_STEPS.value)
    for condition, value in reversed(cases):
        status = lax.select(condition, count(value.value), status)
    return status


def move_to(
    form: Form, point: Point, accepted: Array, x: Array, value: Array, constraints: Array
) -> tuple[Point, Array, Array]:
    """Differentiate at an accepted trial point, and go there if the derivatives are finite.

    Returns the point, whether the step stands, and the number of gradient evaluations.
    """
    moves = accepted & (x != point.x).any()
    new = lax.cond(moves, lambda: form.linearise(x, value, constraints), lambda: point)
    finite = all_finite(new.gradient, new.jacobian)
    return select(finite, new, point), accepted & finite, count(moves)


def conclude(
    form: Form,
    iterate: Iterate,
    point: Point,
    multipliers: Array,
    spent: tuple[Any, Any, Any],
    stuck: Array,
    weights: Array | None = None,
    admissible: Callable[[Array], Array] | None = None,
) -> Iterate:
    """The iterate after a step to `point`, with the KKT test made and the status set.

    A method that is `stuck` ends as `INFEASIBLE` if `weights` (by default the multipliers) prove
    that constraints conflict, and otherwise as `STALLED`.
    """
    old = iterate.point
    distance = norm(point.x - old.x) / length(point.x)
    secant = norm(point.gradient - old.gradient) / (distance + smallest(distance))
    still = stuck | (distance <= iterate.gauge.tol)
    steepness = jnp.where(still, np.inf, jnp.maximum(iterate.steepness, secant))
    check, steepness, probed = check_kkt(
        form, point, multipliers, iterate.gauge, steepness, admissible
    )
    steepness = jnp.where(jnp.isfinite(steepness), steepness, iterate.steepness)

    infeasible = jnp.asarray(False)
    if form.m:

        def diagnose() -> tuple[Array, Array, Array]:
            proof = multipliers if weights is None else weights
            proven, at_bounds = conflict(form, point, proof)
            return proven, *select(proven, (proof, at_bounds), check[:2])

        infeasible, multipliers, at_bounds = lax.cond(
            stuck & ~check.feasible, diagnose, lambda: (infeasible, *check[:2])
        )
        check = check._replace(multipliers=multipliers, bound_multipliers=at_bounds)

    overflowing = point.value < -1 / smallest(point.value)
    diverging = overflowing | (length(point.x) > DIVERGED * iterate.gauge.length)
    status = first_status(
        (check.optimal, Status.SOLVED),
        (check.feasible & diverging & (point.value < old.value), Status.UNBOUNDED),
        (infeasible, Status.INFEASIBLE),
        (stuck, Status.STALLED),
    )
    function, gradient, hessian = (
        total + count(more) for total, more in zip(iterate.evaluations, spent, strict=True)
    )
    return iterate._replace(
        point=point,
        check=check,
        status=status,
        steps=iterate.steps + 1,
        evaluations=Evaluations(function, gradient + count(probed), hessian),
        steepness=steepness,
    )
