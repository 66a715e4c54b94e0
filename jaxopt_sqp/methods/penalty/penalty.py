"""The quadratic penalty, augmented Lagrangian and barrier methods.

These classes hold the settings, and `base.py` has the loop that they share. Their parameters are
relative to the sizes of the objective's gradient and of each constraint's, so the same schedule
suits any units.
"""

from dataclasses import dataclass
from typing import Literal

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import flag
from jaxopt_sqp.methods.iterate import Iterate
from jaxopt_sqp.methods.penalty.base import Outer, PenaltyMemory, UnconstrainedSequence
from jaxopt_sqp.methods.penalty.minimiser import Terms
from jaxopt_sqp.optimality.audit import Claim


@dataclass(frozen=True)
class QuadraticPenalty(UnconstrainedSequence):
    """The quadratic penalty method, which solves a sequence of problems that have only bounds.

    For a growing penalty ρ, it minimises

        f(x) + ρ/2 · Σ violationᵢ(x)².

    The multipliers are estimated as ρ times the violations. This is the textbook method, and
    `AugmentedLagrangian` does the same job in fewer steps.

    ρ is relative to the sizes of the objective's gradient and of each constraint's, so the defaults
    suit any units. Once it is as large as the dtype allows (4e9 in float64 and 1e3 in float32), the
    rest of the violation is removed as in `AugmentedLagrangian`.

    Each step of the method is one step of the inner minimiser. `Info.details["parameter"]` is ρ.

    Args:
        inner: The minimiser of each penalised problem. The default, None, is Newton's method with
            dense matrices. With an Optax optimiser such as `optax.lbfgs()`, no matrix is formed,
            and the default `max_steps` is 20,000 in place of 1,000.
        penalty: The first value of ρ.
        growth: The factor by which ρ grows from one problem to the next.

    Raises:
        TypeError: If `inner` is not None or an Optax optimiser.
        ValueError: If `penalty` is not positive, or `growth` is not above 1.

    References:
        Nocedal and Wright (2006), *Numerical Optimization*, section 17.1.

    Examples:
        Find the point of the line x₀ + x₁ = 2 that is nearest to the origin:

        >>> import jaxopt_sqp as jsqp
        >>> problem = jsqp.Problem(lambda x: x @ x, jsqp.eq(lambda x: x[0] + x[1], 2))
        >>> solution = jsqp.solve(problem, [3.0, 0.0], jsqp.QuadraticPenalty())
        >>> print(solution.x.round(2))
        [1. 1.]
    """

    penalty: float = 100.0
    growth: float = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("`penalty` must be positive and `growth` above 1")

    def _is_valid(self) -> bool:
        return (self.penalty > 0) & (self.growth > 1)

    @property
    def _schedule(self) -> tuple[float, float]:
        return self.penalty, self.growth


@dataclass(frozen=True)
class AugmentedLagrangian(QuadraticPenalty):
    """The method of multipliers, in which the latest multipliers shift a quadratic penalty.

    For equalities c(x) = 0, it minimises

        f(x) − λ·c(x) + ρ/2 · ‖c(x)‖²

    within the bounds, updates the multipliers to λ − ρ·c(x), and repeats. An inequality is
    penalised only where c(x) − λ/ρ lies outside its limits. The penalty ρ grows only while the
    violation falls too slowly, so the inner problems stay well conditioned.

    With an Optax optimiser as `inner`, it needs only gradients and products with the Jacobian.
    Choose it then for very large problems, whose Jacobian is too dense to hold. `optax.lbfgs()` can
    reach the default tolerance, whereas Adam needs a falling learning rate and a `tol` of about
    1e-3.

    Each step of the method is one step of the inner minimiser. `Info.details["parameter"]` is ρ.

    Args:
        inner: The minimiser of each inner problem. The default, None, is Newton's method with dense
            matrices. With an Optax optimiser no matrix is formed, and the default `max_steps` is
            20,000 in place of 1,000.
        penalty: The first value of ρ, relative to the sizes of the objective's gradient and of each
            constraint's.
        growth: The factor by which ρ grows when the violation falls too slowly.

    Raises:
        TypeError: If `inner` is not None or an Optax optimiser.
        ValueError: If `penalty` is not positive, or `growth` is not above 1.

    References:
        - Hestenes (1969), "Multiplier and gradient methods".
        - Nocedal and Wright (2006), *Numerical Optimization*, sections 17.3 and 17.4.

    Examples:
        Find the point of the line x₀ + x₁ = 2 that is nearest to the origin:

        >>> import jaxopt_sqp as jsqp
        >>> problem = jsqp.Problem(lambda x: x @ x, jsqp.eq(lambda x: x[0] + x[1], 2))
        >>> solution = jsqp.solve(problem, [3.0, 0.0], jsqp.AugmentedLagrangian())
        >>> print(solution.x.round(2))
        [1. 1.]
    """

    _shifted = True


@dataclass(frozen=True)
class Barrier(UnconstrainedSequence):
    """The barrier method, which evaluates the objective only strictly inside the inequalities.

    Choose it for an objective that does not exist outside them. For a falling μ, it minimises

        f(x) − μ · Σ log(slackᵢ)    or    f(x) + μ · Σ 1/slackᵢ,

    where a slack is the distance of an inequality from one of its limits. Equalities get a
    quadratic penalty of 1/μ, or 1/√μ with the inverse barrier. Bounds have no barrier: they are
    kept by projection, so the objective may be evaluated on them.

    The method first finds a point strictly inside the inequalities, and reports an infinite value
    until then. It ends `STALLED` on a kink, such as that of `abs`. Under `vmap` on an accelerator,
    or with callbacks that have effects, the objective is evaluated outside too, and the result is
    discarded.
    The finite differences of a black box may also step outside the inequalities.

    Each step of the method is one step of the inner minimiser. `Info.details["parameter"]` is μ.

    Args:
        inner: The minimiser of each inner problem. The default, None, is Newton's method with dense
            matrices. With an Optax optimiser no matrix is formed, the default `max_steps` is 20,000
            in place of 1,000, and `tol` should be no tighter than about 1e-5.
        kind: `"log"` for the logarithmic barrier, or `"inverse"` for the sum of 1/slack.
        barrier: The first value of μ, relative to the sizes of x and of the objective's gradient.
        shrink: The factor by which μ is multiplied from one problem to the next.

    Raises:
        TypeError: If `inner` is not None or an Optax optimiser.
        ValueError: If `kind` is unknown, `barrier` is not positive, or `shrink` is not strictly
            between 0 and 1.

    References:
        Fiacco and McCormick (1968), *Nonlinear Programming: Sequential Unconstrained Minimization
        Techniques*.

    Examples:
        The objective x − log(x) has no value at the start, x = −1. Its minimum for x ≥ 2 is at 2:

        >>> import jax.numpy as jnp
        >>> import jaxopt_sqp as jsqp
        >>> problem = jsqp.Problem(lambda x: x[0] - jnp.log(x[0]), jsqp.ge(lambda x: x[0], 2))
        >>> print(jsqp.solve(problem, [-1.0], jsqp.Barrier()).x.round(2))
        [2.]
    """

    kind: Literal["log", "inverse"] = "log"
    barrier: float = 0.1
    shrink: float = 0.1

    _interior = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.kind not in ("log", "inverse"):
            raise ValueError(f'`kind` must be "log" or "inverse", not {self.kind!r}.')
        self._require("`barrier` must be positive and `shrink` within (0, 1)")

    def _is_valid(self) -> bool:
        return (self.barrier > 0) & (self.shrink > 0) & (self.shrink < 1)

    @property
    def _schedule(self) -> tuple[float, float]:
        return 1 / self.barrier, 1 / self.shrink

    @property
    def _power(self) -> int:
        return int(self.kind == "inverse")

    def _claim(self, form: Form, iterate: Iterate, memory: PenaltyMemory) -> Claim | None:
        """Tell the final comparison with JAX's own values to stay inside the inequalities."""
        claim = super()._claim(form, iterate, memory)
        return claim and claim._replace(interior=flag(True))

    def _terms(self, terms: Terms, outer: Outer) -> Terms:
        """Give each inequality a barrier, and leave the quadratic penalty on the equalities.

        Until a point inside has been found, the inequalities keep their penalty, and the equalities
        are ignored.
        """
        equality = terms.low == terms.high
        return terms._replace(
            low=xp.where(outer.outside & equality, -xp.inf, terms.low),
            high=xp.where(outer.outside & equality, xp.inf, terms.high),
            has_barrier=~outer.outside & ~equality,
            height=outer.objective_scale * outer.length / outer.parameter,
            power=terms.power + self._power,
        )
