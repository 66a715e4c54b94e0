"""Drive a Hessian model for a method: start it, feed it steps, and find negative curvature."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_sqp.backend.arrays import (
    all_finite,
    epsilon,
    finite_or_zero,
    generic_vector,
    largest,
    length,
    norm,
    select,
)
from jaxopt_sqp.parts.hessians import BFGS, Exact, HessianModel
from jaxopt_sqp.problem.form import Form, Point
from jaxopt_sqp.problem.staged_form import StagedForm
from jaxopt_sqp.qp.program import Factor

# The shift is within a factor of about four of the lowest eigenvalue, so each inverse iteration
# gains a third on its eigenvector, and this many gain a factor of 1,000.
INVERSE_ITERATIONS = 24
# The first measured curvature replaces the guess, but within this factor of it.
MAX_RESCALING = 1e3
# A little above the least shift that the QP solver makes.
SWAMPED_ROUNDINGS = 200


class Estimate(NamedTuple):
    state: Any
    guess: Array  # the multiple of the identity that the state still is, or else zero


def check_model(model: Any) -> None:
    if model is not None and not isinstance(model, HessianModel):
        raise TypeError(f"`hessian` must be a model such as Exact() or BFGS(), but got {model!r}.")
    if model is not None and not isinstance(model, Exact):  # noqa: SIM102
        if type(model).update is HessianModel.update:
            raise TypeError(f"The Hessian model {type(model).__name__} must define `update`.")


@dataclass(frozen=True)
class Curvature:
    """A Hessian model on a form. Its memory is None if the Hessian is exact."""

    form: Form
    model: HessianModel
    scaling: bool = True

    @staticmethod
    def of(form: Form, model: HessianModel | None, scaling: bool = True) -> "Curvature":
        """None chooses the exact Hessian where JAX can compute it, and BFGS elsewhere."""
        if model is None:
            model = Exact() if form.has_hessian else BFGS()
        elif isinstance(model, Exact) and not form.has_hessian:
            name = next(f.name for f in form.functions if not f.second_modes)
            raise ValueError(
                f"Exact() needs second derivatives, but JAX cannot differentiate {name} twice. "
                "Use hessian=BFGS(), or leave the choice to the method."
            )
        return Curvature(form, model, scaling)

    @property
    def exact(self) -> bool:
        return isinstance(self.model, Exact)

    def _by_block(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return jax.vmap(function) if isinstance(self.form, StagedForm) else function

    def from_matrix(self, matrix: Array) -> Estimate | None:
        state = self._by_block(self.model.init)(matrix)
        return None if self.exact else Estimate(state, self.form.number(0))

    def start(self, point: Point, slope: Array) -> Estimate | None:
        """The multiple of the identity that turns a gradient of `slope` into one length."""
        if self.exact:
            return None
        guess = slope / length(point.x) if self.scaling else self.form.number(1)
        state = self._by_block(self.model.init)(guess * self.form.identity())
        return Estimate(state, guess * self.scaling)

    def matrix(self, memory: Any, point: Point, multipliers: Array, weight: Any = 1) -> Array:
        if self.exact:
            return self.form.hessian(point.x, multipliers, weight)
        return self._by_block(self.model.matrix)(memory.state)

    def is_swamped(self, hessian: Array, shift: Array) -> Array:
        """Whether a model needed a shift only because its largest curvature, which no step may
        ever correct, has rounding errors that hide the rest."""
        noise = SWAMPED_ROUNDINGS * epsilon(hessian) * self.form.hessian_norm(hessian)
        return (shift > 0) & (shift <= noise) & (not self.exact)

    def update(
        self, memory: Any, old: Point, new: Point, multipliers: Array, weight: Any = 1
    ) -> Estimate | None:
        if self.exact:
            return None
        form, step = self.form, new.x - old.x
        change = weight * (new.gradient - old.gradient)
        change -= form.pull(new.jacobian, multipliers) - form.pull(old.jacobian, multipliers)
        measured = jnp.abs(step @ change) / (step @ step)
        scale = jnp.clip(measured, memory.guess / MAX_RESCALING, memory.guess * MAX_RESCALING)
        moved = norm(step) > 0
        rescaled = self._by_block(self.model.init)(scale * form.identity())
        state = select((memory.guess > 0) & (measured > 0), rescaled, memory.state)

        def update(state: Any, step: Array, change: Array) -> Any:
            updated = self.model.update(state, step, change)
            return select(all_finite(updated), updated, state)

        state = self._by_block(update)(state, form.blocks(step), form.blocks(change))
        return Estimate(select(moved, state, memory.state), jnp.where(moved, 0, memory.guess))


def lowest_curvature(form: Form, factor: Factor, hessian: Array) -> tuple[Array, Array]:
    """A tangent direction of about the least curvature, and whether that is clearly negative.

    Inverse iteration with the shifted Hessian needs nothing but the factor at hand.
    """
    targets = jnp.zeros(form.rows, form.dtype)

    def iterate(_: Array, direction: Array) -> Array:
        direction = factor.solve(-direction, targets)[0]
        return finite_or_zero(direction / norm(direction))

    direction = lax.fori_loop(0, INVERSE_ITERATIONS, iterate, generic_vector(form.n, form.dtype))
    noise = epsilon(hessian) ** 0.5 * form.hessian_norm(hessian) * (direction @ direction)
    return direction, direction @ form.curve(hessian, direction) < -noise


def roomier(form: Form, point: Point, direction: Array, row_scale: Array) -> Array:
    """The direction or its opposite, whichever the limits obstruct less."""
    low, high = form.step_limits(point)
    change = form.push_rows(point.jacobian, direction)
    scale = form.stack(row_scale, form.number(1))
    ahead, behind = (largest(jnp.maximum(low - c, c - high) / scale) for c in (change, -change))
    return jnp.where(ahead <= behind, direction, -direction)
