"""The exact Hessian as products, and Krylov methods on the tangent space of the held rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.low_rank.compact import Compact
from jaxopt_sqp.algebra.qp import System
from jaxopt_sqp.algebra.shifts import SHIFT_GROWTH, Shifting, shift_until_positive
from jaxopt_sqp.backend import flow, mode, xp
from jaxopt_sqp.backend.arrays import (
    ROUNDINGS,
    Number,
    count,
    epsilon,
    finite_or_zero,
    generic_vector,
    norm,
    smallest,
)
from jaxopt_sqp.problem.functions import Functions, evaluation
from jaxopt_sqp.problem.layout import Layout

MAX_PRODUCTS = 20_000
# These give the largest eigenvalue to a factor of about two.
POWER_ITERATIONS = 4
# A random vector has about 1/√n of each eigenvector, and is this unlikely to have so small a share
# of that. So if less is left of it, no curvature has been missed.
UNLIKELY = 1e-4
# A negative eigenvalue needs no such proof, and is found to this share.
ROUGHLY = 0.1
# A solution leaves this power of the rounding unit, since ill conditioning multiplies that.
DIGITS = 0.75

Operator = Callable[[Array], Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Products:
    """Stands for the Hessian of weight·f − multipliers·c, with a `factor` on either side."""

    functions: Functions
    x: Array
    multipliers: Array
    weight: Array
    factor: Array

    @property
    def layout(self) -> Layout:
        return self.functions.layout

    @evaluation
    def __matmul__(self, step: Array) -> Array:
        curved = self.functions.curve_at(self.x, self.multipliers, self.weight, self.factor * step)
        return self.factor * curved

    def __sub__(self, other: "Products") -> "Products":
        """For one at the same point."""
        multipliers, weight = self.multipliers - other.multipliers, self.weight - other.weight
        return replace(self, multipliers=multipliers, weight=weight)

    def __abs__(self) -> Compact:
        """Its largest eigenvalue stands for the size of the entries."""

        def iterate(vector: Array) -> Array:
            return self @ finite_or_zero(vector / xp.linalg.norm(vector))

        last = flow.repeat(POWER_ITERATIONS, iterate, generic_vector(len(self.x), self.x.dtype))
        return Compact.of(xp.full_like(self.x, xp.linalg.norm(last)))


def operator_of(hessian: Products | Compact) -> Operator:
    """For many products. Compiled code then goes through the functions themselves only once."""
    if isinstance(hessian, Compact) or mode.is_stepwise():
        return hessian.__matmul__
    if not all(function.forward and function.second_modes for function in hessian.functions):
        return hessian.__matmul__
    return jax.linearize(hessian.__matmul__, xp.zeros_like(hessian.x))[1]


def _random(like: Array) -> Array:
    """Made-up data often come from a small seed, and would then be the same numbers."""
    return xp.asarray(np.random.default_rng(3**40).standard_normal(len(like)), like.dtype)


class _Conjugate(NamedTuple):
    step: Array
    residual: Array  # less what the rows balance
    multipliers: Array
    direction: Array
    size: Array  # of the projected residual, squared
    curvature: Array  # along the last direction
    products: Array


class ProjectedCG(NamedTuple):
    """A `Factor` by conjugate gradients, as Gould, Hribar and Nocedal (2001) project them.

    The `system` has the same rows, and `unit` times the identity for its Hessian.
    """

    form: Form
    hessian: Products
    jacobian: object
    system: System
    unit: Array
    extra: Array  # weights of the rows that are not held
    shift: Array

    def made_positive(self, least_shift: Array, flat: Array) -> "ProjectedCG":
        """With the shift that lets it solve for a random gradient and meet no flat direction."""
        gradient, nothing = _random(self.hessian.x), xp.zeros_like(self.extra)

        def attempt(last: Shifting[None]) -> Shifting[None]:
            shift, share = last.next_shift, UNLIKELY / len(gradient) ** 0.5
            margin = xp.maximum(flat, shift / SHIFT_GROWTH)
            curvature = (
                self._replace(shift=shift)._iterate(gradient, nothing, share, margin)[0].curvature
            )
            larger = xp.maximum(SHIFT_GROWTH * shift, least_shift)
            return Shifting(None, shift, larger, ~(curvature <= margin), last.attempts + 1)

        return self._replace(shift=shift_until_positive(attempt, None, self.shift)[1])

    def solve(self, gradient: Array, targets: Array) -> tuple[Array, Array]:
        """NaN if it does not converge."""
        last, converged = self._iterate(gradient, targets, epsilon(gradient) ** DIGITS, 0)
        failed = xp.where(converged, 0, xp.full_like(self.unit, np.nan))
        return last.step + failed, last.multipliers + failed

    def _iterate(
        self, gradient: Array, targets: Array, share: float, flat: Number
    ) -> tuple[_Conjugate, Array]:
        push, pull = (partial(f, self.jacobian) for f in (self.form.push_rows, self.form.pull_rows))
        curve, nothing, held = operator_of(self.hessian), xp.zeros_like(targets), self.extra == 0

        def product(step: Array) -> Array:
            return curve(step) + self.shift * step + pull(self.extra * push(step))

        def projected(last: _Conjugate) -> _Conjugate:
            downhill, multipliers = self.system.solve(last.residual, nothing)
            residual = last.residual - pull(held * multipliers)
            size = -residual @ downhill
            return last._replace(
                residual=residual,
                multipliers=last.multipliers + held * multipliers,
                direction=downhill + finite_or_zero(size / last.size) * last.direction,
                size=size,
                products=last.products + 1,
            )

        def advance(last: _Conjugate) -> _Conjugate:
            direction, curved = last.direction, product(last.direction)
            length = last.size / (direction @ curved)
            step, residual = last.step + length * direction, last.residual + length * curved
            curvature = direction @ curved / (direction @ direction)
            return projected(last._replace(step=step, residual=residual, curvature=curvature))

        step, unit = self.system.solve(0 * gradient, held * targets)[0], self.unit
        residual = gradient + product(step)
        first = projected(
            _Conjugate(step, residual, nothing, 0 * step, unit, unit + np.inf, count(0))
        )
        enough = (
            share**2 * first.size + (ROUNDINGS * epsilon(step)) ** 2 * residual @ residual / unit
        )
        last = flow.while_loop(
            lambda c: (c.size > enough) & (c.curvature > flat) & (c.products < MAX_PRODUCTS),
            advance,
            first,
        )
        return last, (last.size <= enough) & (last.curvature > flat)


class _Ritz(NamedTuple):
    vectors: Array  # the best so far, and the way in which it last moved
    images: Array
    residual: Array
    products: Array


def lowest_eigenpair(
    hessian: Products | Compact, project: Operator, like: Array, above: Array
) -> tuple[Array, Array]:
    """On the range of a projection, by Knyazev's (2001) LOBPCG with one vector.

    Its value can only be too high, so a positive one counts as zero until it has converged.
    """
    curve, eps, size = operator_of(hessian), epsilon(like), len(like)

    def normalised(vector: Array, *others: Array) -> tuple[Array, ...]:
        length = xp.linalg.norm(vector)
        return tuple(xp.where(length > smallest(like), a / length, 0) for a in (vector, *others))

    def ritz(vectors: Array, images: Array, products: Array) -> _Ritz:
        residual = project(images[0] - (vectors[0] @ images[0]) * vectors[0])
        return _Ritz(vectors, images, residual, products)

    def advance(last: _Ritz) -> _Ritz:
        fresh = normalised(last.residual)[0]
        fresh = normalised(fresh - (last.vectors @ fresh) @ last.vectors)[0]
        basis = xp.concatenate([last.vectors, fresh[None]])
        images = xp.concatenate([last.images, curve(fresh)[None]])
        absent = xp.diag(xp.where(abs(basis).max(axis=1) > 0, 0, above))
        best = xp.linalg.eigh(basis @ images.T + absent)[1][:, 0]
        way = best * xp.asarray([0, 1, 1], like.dtype)
        shares = xp.stack([best, normalised(way - (way @ best) * best)[0]])
        return ritz(shares @ basis, shares @ images, last.products + 1)

    def unsettled(last: _Ritz) -> Array:
        value = last.vectors[0] @ last.images[0]
        share = xp.where(value > 0, UNLIKELY / size**0.5, ROUGHLY)
        return xp.linalg.norm(last.residual) > share * abs(value) + ROUNDINGS * eps * above

    guess = _random(like)
    tangent = project(guess)
    first = xp.stack([normalised(tangent)[0], 0 * guess])
    start = ritz(first, xp.stack([curve(first[0]), 0 * guess]), count(0))
    empty = norm(tangent) <= eps**0.5
    last = flow.while_loop(
        lambda r: unsettled(r) & (r.products < MAX_PRODUCTS) & ~empty, advance, start
    )
    value = last.vectors[0] @ last.images[0]
    value = xp.where(unsettled(last), xp.minimum(value, 0), value)
    return xp.where(empty, np.inf, value), last.vectors[0]
