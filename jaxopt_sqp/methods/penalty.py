"""The quadratic penalty, augmented Lagrangian and barrier methods.

Their parameters are relative to the slopes of the objective and of each constraint, so the same
schedule suits any units.
"""

from dataclasses import dataclass
from typing import Literal

import jax.numpy as jnp
from jax import Array

from jaxopt_sqp.methods.unconstrained import Stage, UnconstrainedSequence
from jaxopt_sqp.parts.terms import Terms

# The augmented Lagrangian keeps its penalty while each problem leaves this share of the violation.
PROGRESS = 0.1


@dataclass(frozen=True)
class QuadraticPenalty(UnconstrainedSequence):
    """Minimise f + ρ/2·Σ violation² for growing ρ. The multipliers are ρ times the violations.

    `Info.details` has the `parameter` ρ.

    Args:
        inner: None for Newton's method, or an Optax optimiser, with which no matrix is formed.
        penalty: the first ρ.
        growth: the factor by which it grows.
    """

    penalty: float = 10.0
    growth: float = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.penalty > 0 and self.growth > 1):
            raise ValueError(f"`penalty` must be positive and `growth` above 1, but got {self}.")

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

    def _tighten(
        self, stage: Stage, distance: Array, multipliers: Array, solved: Array
    ) -> tuple[Array, Array]:
        return distance >= PROGRESS * stage.distance, jnp.where(solved, multipliers, stage.shifts)


@dataclass(frozen=True)
class Barrier(UnconstrainedSequence):
    """Minimise f − μ·Σ log(slack), or f + μ·Σ 1/slack, for falling μ.

    It first finds a point strictly inside the inequalities, and never evaluates the objective
    outside them: until then the value is reported as infinite. Equalities get a quadratic penalty
    of 1/μ, and bounds are kept by projection. `Info.details` has the `parameter` μ.

    Args:
        inner: None for Newton's method, or an Optax optimiser, with which no matrix is formed.
        kind: "log" or "inverse".
        barrier: the first μ.
        shrink: the factor by which it falls.
    """

    kind: Literal["log", "inverse"] = "log"
    barrier: float = 0.1
    shrink: float = 0.1

    _guarded = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.kind not in ("log", "inverse"):
            raise ValueError(f'`kind` must be "log" or "inverse", not {self.kind!r}.')
        if not (self.barrier > 0 and 0 < self.shrink < 1):
            raise ValueError(
                f"`barrier` must be positive and `shrink` within (0, 1), but got {self}."
            )

    @property
    def _schedule(self) -> tuple[float, float]:
        return 1 / self.barrier, 1 / self.shrink

    @property
    def _power(self) -> int:
        return int(self.kind == "inverse")

    def _terms(self, terms: Terms, stage: Stage) -> Terms:
        # The inverse barrier leaves slacks of √μ, so equalities keep pace with a penalty of 1/√μ.
        equality = terms.low == terms.high
        easing = stage.parameter ** (-self._power / 2)
        return terms._replace(
            stiffness=terms.stiffness * jnp.where(stage.outside, 1, easing),
            low=jnp.where(stage.outside & equality, -jnp.inf, terms.low),
            high=jnp.where(stage.outside & equality, jnp.inf, terms.high),
            walled=~stage.outside & ~equality,
            height=stage.objective_scale * stage.length / stage.parameter,
            power=terms.power + self._power,
        )
