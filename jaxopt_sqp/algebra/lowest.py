"""The lowest eigenvector of a Hessian on the tangent space, which is the way out of a saddle.

A method that has a shifted factor at hand needs only inverse iteration. `certify` also needs the
eigenvalue, which dense algebra reads from a decomposition, and the others find here.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.low_rank.compact import Implicit
from jaxopt_sqp.algebra.low_rank.krylov import MAX_PRODUCTS, ProjectedCG, operator_of, random_like
from jaxopt_sqp.algebra.qp import Factor, Hessian, System
from jaxopt_sqp.algebra.shifts import Curvatures
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import (
    ROUNDINGS,
    count,
    epsilon,
    finite_or_zero,
    generic_vector,
    largest,
    length,
    norm,
    smallest,
)
from jaxopt_sqp.problem.point import Point

# This many bisections bracket an eigenvalue of any size within 1%.
BISECTIONS = 13
# From such a bracket, this many inverse iterations converge unless other eigenvalues are as near.
BRACKETED_ITERATIONS = 8
# From products alone, the lowest eigenvalue is found to this share of itself.
ROUGHLY = 0.03
# Rows are independent if they can reach any targets to this share.
REACHED = 1e-4
# The shift is within a factor of about four of the lowest eigenvalue, so each inverse iteration
# gains a third on its eigenvector, and this many gain a factor of 1,000.
INVERSE_ITERATIONS = 24


def inverse_iteration(form: Form, factor: Factor | System, iterations: int) -> Array:
    """About the lowest eigenvector of a positive factor, scaled so that its norm is one."""
    targets = xp.zeros(form.rows, form.dtype)

    def iterate(vector: Array) -> Array:
        vector = factor.solve(-vector, targets)[0]
        return finite_or_zero(vector / norm(vector))

    return flow.repeat(iterations, iterate, generic_vector(form.n, form.dtype))


def lowest_by_inertia(
    form: Form, hessian: Hessian, jacobian: object, held: Array, above: Array
) -> tuple[Array, Array, Array]:
    """`Form.lowest_curvature` by bisection, since the inertia of a shifted factor shows whether
    all eigenvalues lie above a number."""
    tiny, curvatures = epsilon(above) * above, Curvatures.uniform(form.n, above)
    top = xp.full_like(above, np.arcsinh(1 / epsilon(above)))

    def less(level: Array) -> System:
        shift = xp.full_like(form.scale, -tiny * xp.sinh(level))
        return form.factorise(hessian, jacobian, held, curvatures, shift, None)

    def bisect(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        below = less(middle).positive
        return xp.where(below, middle, bracket[0]), xp.where(below, bracket[1], middle)

    low, high = flow.repeat(BISECTIONS, bisect, (-top, top))
    vector = _normalised(inverse_iteration(form, less(low), BRACKETED_ITERATIONS))
    value = xp.clip(vector @ form.curve(hessian, vector), tiny * xp.sinh(low), tiny * xp.sinh(high))
    return xp.where(high == top, np.inf, value), vector, _projector(form, jacobian, held)[1]


def _projector(form: Form, jacobian: object, held: Array) -> tuple[System, Array]:
    """The held rows' system with an identity for a Hessian, and whether they are independent."""
    plain, zeros = Curvatures.uniform(form.n, form.number(1)), xp.zeros_like(form.scale)
    system = form.factorise(form.identity(), jacobian, held, plain, zeros, None)
    norms = form.row_extents(jacobian, plain.own)
    norms = xp.where(norms > 0, norms, 1)
    targets = held * norms * generic_vector(form.rows, form.dtype)
    missed = form.push_rows(jacobian, system.solve(zeros, targets)[0]) - targets
    return system, norm(held * missed / norms) <= REACHED


def _normalised(vector: Array) -> Array:
    length = xp.linalg.norm(vector)
    return xp.where(length > smallest(vector), vector / length, 0)


class _Ritz(NamedTuple):
    vectors: Array  # the best so far, and the way in which it last moved
    images: Array
    residual: Array
    products: Array


def lowest_by_products(
    form: Form, hessian: Implicit, jacobian: object, held: Array, above: Array
) -> tuple[Array, Array, Array]:
    """`Form.lowest_curvature` by LOBPCG with one vector.

    Its value can only be too high, so a positive one counts as zero unless the probe has shown it.
    """
    system, independent = _projector(form, jacobian, held)
    plain, zeros = Curvatures.uniform(form.n, form.number(1)), xp.zeros(form.rows, form.dtype)
    guess, positive = ProjectedCG(form, hessian, jacobian, system, plain, zeros, plain.unit).probe()
    curve, eps = operator_of(hessian), epsilon(guess)

    def project(vector: Array) -> Array:
        return system.solve(-vector, zeros)[0]

    def ritz(vectors: Array, images: Array, products: Array) -> _Ritz:
        residual = project(images[0] - (vectors[0] @ images[0]) * vectors[0])
        return _Ritz(vectors, images, residual, products)

    def advance(last: _Ritz) -> _Ritz:
        fresh = _normalised(last.residual)
        fresh = _normalised(fresh - (last.vectors @ fresh) @ last.vectors)
        basis = xp.concatenate([last.vectors, fresh[None]])
        images = xp.concatenate([last.images, curve(fresh)[None]])
        absent = xp.diag(xp.where(abs(basis).max(axis=1) > 0, 0, above))
        best = xp.linalg.eigh(basis @ images.T + absent)[1][:, 0]
        way = best * form.number([0, 1, 1])
        shares = xp.stack([best, _normalised(way - (way @ best) * best)])
        return ritz(shares @ basis, shares @ images, last.products + 1)

    def unsettled(last: _Ritz) -> Array:
        value = last.vectors[0] @ last.images[0]
        return xp.linalg.norm(last.residual) > ROUGHLY * abs(value) + ROUNDINGS * eps * above

    tangent = project(_normalised(guess))
    first = xp.stack([_normalised(tangent), 0 * guess])
    start = ritz(first, xp.stack([curve(first[0]), 0 * guess]), count(0))
    empty = norm(project(random_like(guess))) <= eps**0.5
    last = flow.while_loop(
        lambda r: unsettled(r) & (r.products < MAX_PRODUCTS) & ~empty, advance, start
    )
    value = last.vectors[0] @ last.images[0]
    value = xp.where(positive, value, xp.minimum(value, 0))
    return xp.where(empty, np.inf, value), last.vectors[0], independent


def way_out(
    form: Form,
    point: Point,
    factor: Factor | System,
    hessian: Hessian,
    row_scale: Array,
    iterations: int = INVERSE_ITERATIONS,
) -> tuple[Array, Array]:
    """A tangent step of one length and about the least curvature, and whether that is clearly
    negative. The `factor` is of the shifted Hessian.

    Of the two opposite steps, this is the one that the limits obstruct less.
    """
    vector = inverse_iteration(form, factor, iterations)
    noise = epsilon(vector) ** 0.5 * form.hessian_norm(hessian) * (vector @ vector)
    step, (low, high) = length(point.x) * vector, form.limits.step_limits(point)
    change = form.push_rows(point.jacobian, step)
    scale = form.limits.stack(row_scale, form.number(1))
    ahead, behind = (largest(xp.maximum(low - c, c - high) / scale) for c in (change, -change))
    return xp.where(ahead <= behind, step, -step), vector @ form.curve(hessian, vector) < -noise
