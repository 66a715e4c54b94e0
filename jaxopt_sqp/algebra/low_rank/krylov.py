"""Solve KKT systems with the exact Hessian by conjugate gradients, from products with it alone.

A *row* is one linearised constraint or one bounded variable. The iteration runs on the tangent
space of the *held* rows, which are those in the working set. A direction is *flat* if its curvature
is too small to be told from zero (see `Curvatures`).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.low_rank.compact import Compact
from jaxopt_sqp.algebra.qp import System
from jaxopt_sqp.algebra.shifts import LEAST_SHIFT, Curvatures, without_flat_directions
from jaxopt_sqp.backend import flow, mode, xp
from jaxopt_sqp.backend.arrays import (
    ROUNDINGS,
    Number,
    all_finite,
    count,
    epsilon,
    finite_or_zero,
    generic_vector,
    largest,
)
from jaxopt_sqp.problem.functions import Functions, evaluation
from jaxopt_sqp.problem.layout import Layout

# An iteration gives up after this many products with the Hessian.
MAX_PRODUCTS = 20_000
# This many power iterations give the largest eigenvalue to within a factor of about two.
POWER_ITERATIONS = 4
# `probe` reduces a random residual to the fraction UNLIKELY / √n of its first size. A random vector
# has about 1/√n of its length along each eigenvector, and the chance that it has less than UNLIKELY
# / √n is about UNLIKELY. So once the residual is that small, hardly any eigenvector can have been
# missed.
UNLIKELY = 1e-4
# The relative residual at which a solve stops is never larger than this.
MAX_RESIDUAL = 1e-4
# The sizes of the Hessian's rows are estimated from this many products.
ROW_SAMPLES = 8
# The estimated row sizes are multiplied by this factor and capped at the largest, so that those
# within this factor of the largest count as equal. The estimates are noisy, and would otherwise
# spoil the preconditioner of a problem that needs no scaling.
ALIKE = 16

Operator = Callable[[Array], Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Products:
    """The Hessian of weight·f − multipliers·c at x, available only through `@`.

    The Hessian is multiplied by diag(factor) on both sides.
    """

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
        functions, step = self.functions, self.factor * step
        curved = functions.curve_at(self.x, self.multipliers, self.weight, step)
        if functions.needs_differences:
            gradient = partial(functions.gradient_of_rest, self.multipliers, self.weight)
            slope = functions.stencil(self.x).slope(gradient, functions.scale * step)
            curved = curved + functions.scale * slope
        return self.factor * curved

    def __abs__(self) -> Compact:
        """Estimate the entries' size, as the identity times the largest eigenvalue in magnitude."""

        def iterate(vector: Array) -> Array:
            return self @ finite_or_zero(vector / xp.linalg.norm(vector))

        last = flow.repeat(POWER_ITERATIONS, iterate, generic_vector(len(self.x), self.x.dtype))
        return Compact.of(xp.full_like(self.x, xp.linalg.norm(last)))

    def row_sizes(self, pressed: Array) -> Array:
        """Estimate `Form.row_sizes` from products with vectors of random signs.

        The last vector moves only the variables that are `pressed` against a bound, and the other
        vectors move only the free variables.
        """
        shape = ROW_SAMPLES + 1, len(self.x)
        signs = np.random.default_rng(3**40).choice(np.array([-1, 1], np.int8), shape)
        last = np.arange(ROW_SAMPLES + 1) == ROW_SAMPLES

        def sample(row: tuple[Array, Array]) -> Array:
            step = xp.where(pressed == row[1], row[0], 0).astype(self.x.dtype)
            return finite_or_zero(self @ step)

        products = flow.map_rows(sample, (signs, last))
        free = xp.where(pressed, 0, xp.linalg.norm(products[:-1], axis=0) / ROW_SAMPLES**0.5)
        return xp.where(pressed, abs(products[-1]), xp.minimum(ALIKE * free, largest(free)))


def operator_of(hessian: Products | Compact) -> Operator:
    """Return a function that multiplies by the Hessian, for use in many products.

    In compiled code the product is linearised once where possible, so that the user's functions are
    not evaluated again for each product.
    """
    if isinstance(hessian, Compact) or mode.is_stepwise():
        return hessian.__matmul__
    if not all(function.forward and function.second_modes for function in hessian.functions):
        return hessian.__matmul__
    return jax.linearize(hessian.__matmul__, xp.zeros_like(hessian.x))[1]


def random_like(like: Array) -> Array:
    """Return a fixed vector of normal random numbers, with the length and dtype of `like`.

    The seed is large because users' synthetic data often come from a small seed, and would then be
    the same numbers as this vector.
    """
    return xp.asarray(np.random.default_rng(3**40).standard_normal(len(like)), like.dtype)


class _Conjugate(NamedTuple):
    """The state of projected conjugate gradients."""

    step: Array
    residual: Array  # the model's gradient, minus the part that the multipliers balance
    multipliers: Array
    direction: Array
    size: Array  # the squared norm of the projected residual, in the preconditioner's metric
    left: Array  # two other norms of that residual (see `lengths`), which decide when to stop
    curvature: Array  # along the last direction, relative to the variables' own curvatures
    products: Array  # the number of Hessian-vector products so far


class ProjectedCG(NamedTuple):
    """A KKT solver that uses the projected conjugate gradients of Gould, Hribar and Nocedal (2001).

    `system` is the preconditioner, and also does the projection. It has the same held rows, and the
    diagonal Hessian `curvatures.own`.
    """

    form: Form
    hessian: Products | Compact
    jacobian: object
    system: System
    curvatures: Curvatures
    extra: Array  # each row that is not held adds extra·row·rowᵀ to the Hessian
    tol: Array  # the tolerance of the solve that found the point

    def solve(self, gradient: Array, targets: Array) -> tuple[Array, Array]:
        """Return the step and the multipliers. The step is NaN if the iteration does not converge.

        Negative curvature is not corrected. If the first attempt fails, as it does at a flat
        direction, a second attempt shifts the Hessian and filters the flat directions out.
        """
        # The point itself is only as accurate as `tol`, so a smaller residual would gain nothing.
        share = xp.minimum(xp.maximum(self.tol, epsilon(gradient) ** 0.5), MAX_RESIDUAL)
        flat = self.curvatures.share

        def attempt(number: Array) -> tuple[tuple[Array, Array], Array]:
            level = xp.maximum(LEAST_SHIFT * flat, share**1.5)
            shift = xp.where(number > 0, level, 0) * self.curvatures.own

            def once(gradient: Array, targets: Array) -> tuple[Array, Array]:
                last, converged = self._iterate(
                    gradient, targets, shift, share, lambda c: abs(c) > flat
                )
                return xp.where(converged, last.step, np.nan), last.multipliers

            found = without_flat_directions(once, shift, number > 0, gradient, targets)
            return found, all_finite(found) | (number > 0)

        return flow.until(attempt)[0]

    def probe(self) -> tuple[Array, Array]:
        """Test the curvature on the tangent space, by solving with a random gradient.

        Returns a tangent that is rich in the lowest eigenvectors, and whether all curvature is
        above the threshold for a flat direction. While conjugate gradients meet only positive
        curvature, they do not reduce the residual along any eigenvector whose curvature is not
        positive. So convergence shows that there is no such eigenvector.
        """
        own, flat = self.curvatures.own, self.curvatures.share
        gradient, nothing = xp.sqrt(own) * random_like(own), xp.zeros_like(self.extra)
        share = UNLIKELY / len(gradient) ** 0.5
        last, converged = self._iterate(gradient, nothing, 0 * own, share, lambda c: c > flat)
        return last.step, converged

    def _iterate(
        self,
        gradient: Array,
        targets: Array,
        shift: Array,
        share: Number,
        allowed: Callable[[Array], Array],
    ) -> tuple[_Conjugate, Array]:
        """Iterate until the residual has fallen to the fraction `share` of its first size.

        Returns the last state, and whether it converged. `shift` is added to the Hessian's
        diagonal. A direction whose curvature is not `allowed` ends the iteration, and is returned
        in place of the step.
        """
        push, pull = (partial(f, self.jacobian) for f in (self.form.push_rows, self.form.pull_rows))
        curve, nothing, own = operator_of(self.hessian), xp.zeros_like(targets), self.curvatures.own

        def product(step: Array) -> Array:
            return curve(step) + shift * step + pull(self.extra * push(step))

        def lengths(step: Array) -> Array:
            """Return a step's 2-norm weighted by the variables' curvatures, and its plain 2-norm.

            Variables of high curvature dominate the weighted norm, and those of low curvature
            dominate the plain one, so the stopping test checks both.
            """
            return xp.stack(
                [xp.linalg.norm(own / self.curvatures.unit * step), xp.linalg.norm(step)]
            )

        def projected(last: _Conjugate) -> _Conjugate:
            downhill, multipliers = self.system.solve(last.residual, nothing)
            residual = last.residual - pull(multipliers)
            size = -residual @ downhill
            return last._replace(
                residual=residual,
                multipliers=last.multipliers + multipliers,
                direction=downhill + finite_or_zero(size / last.size) * last.direction,
                size=size,
                left=lengths(downhill),
                products=last.products + 1,
            )

        def advance(last: _Conjugate) -> _Conjugate:
            direction, curved = last.direction, product(last.direction)
            length = last.size / (direction @ curved)
            step, residual = last.step + length * direction, last.residual + length * curved
            curvature = direction @ curved / (own * direction @ direction)
            step = xp.where(allowed(curvature), step, direction)
            return projected(last._replace(step=step, residual=residual, curvature=curvature))

        step, one = self.system.solve(0 * gradient, targets)[0], self.form.number(1)
        residual = gradient + product(step)
        whole = lengths(residual / own)
        first = projected(
            _Conjugate(step, residual, nothing, 0 * step, one, whole, one + np.inf, count(0))
        )
        enough = share * first.left + ROUNDINGS * epsilon(step) * whole

        def going(last: _Conjugate) -> Array:
            unfinished = (last.left > enough).any() & (last.size > 0)
            return unfinished & allowed(last.curvature) & (last.products < MAX_PRODUCTS)

        last = flow.while_loop(going, advance, first)
        finished = (last.left <= enough).all() | (last.size <= 0)
        return last, finished & allowed(last.curvature)
