"""The quadratic penalty, augmented Lagrangian and barrier methods.

Their parameters are relative to the slopes of the objective and of each constraint, so the same
schedule suits any units.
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
    """Minimise f + ρ/2·Σ violation² for growing ρ. The multipliers are ρ times the violations.

    Once ρ is as large as the dtype allows (4e9 in float64), what is left of the violation is
    removed as in `AugmentedLagrangian`. `Info.details` has the `parameter` ρ.

    Args:
        inner: None for Newton's method, or an Optax optimiser, with which no matrix is formed.
        penalty: the first ρ.
        growth: the factor by which it grows.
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
    """The method of multipliers: a quadratic penalty shifted by the latest multipliers.

    ρ grows only while the violation falls too slowly, so the inner problems stay well conditioned.
    With an Optax optimiser this is the method for very large problems. Its arguments and details
    are those of `QuadraticPenalty`.
    """

    _shifted = True


@dataclass(frozen=True)
class Barrier(UnconstrainedSequence):
    """Minimise f − μ·Σ log(slack), or f + μ·Σ 1/slack, for falling μ.

    It first finds a point strictly inside the inequalities, and never evaluates the objective
    outside them: until then the value is reported as infinite. Equalities get a quadratic penalty
    of 1/μ (1/√μ if inverse), and bounds are kept by projection.
    `Info.details` has the `parameter` μ.

    Args:
        inner: None for Newton's method, or an Optax optimiser, with which no matrix is formed.
        kind: "log" or "inverse".
        barrier: the first μ.
        shrink: the factor by which it falls.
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
        claim = super()._claim(form, iterate, memory)
        return claim and claim._replace(interior=flag(True))

    def _terms(self, terms: Terms, outer: Outer) -> Terms:
        equality = terms.low == terms.high
        return terms._replace(
            low=xp.where(outer.outside & equality, -xp.inf, terms.low),
            high=xp.where(outer.outside & equality, xp.inf, terms.high),
            has_barrier=~outer.outside & ~equality,
            height=outer.objective_scale * outer.length / outer.parameter,
            power=terms.power + self._power,
        )
