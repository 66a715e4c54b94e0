"""Find the Hessian's lowest eigenvector on the tangent space, which leads away from a saddle.

The tangent space is that of the *held* rows, which are the constraints and bounds in the working
set. A *form* is the problem with its linear algebra (see `form.py`).

A method that already has a factor of the shifted Hessian needs only inverse iteration. `certify`
also needs the eigenvalue. Dense algebra reads that from an eigendecomposition, sparse algebra uses
`lowest_by_inertia`, and low-rank algebra uses `lowest_by_products`.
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
# With a shift from such a bracket, this many inverse iterations converge, unless other eigenvalues
# are equally near the shift.
BRACKETED_ITERATIONS = 8
# `lowest_by_products` stops when its residual is this fraction of the eigenvalue.
ROUGHLY = 0.03
# The held rows count as independent if a step can meet generic targets to this relative error.
REACHED = 1e-4
# The default number of iterations in `way_out`. The factor's shift is within about four times the
# lowest eigenvalue's magnitude, so each iteration amplifies that eigenvector by a third relative to
# the others, and this many amplify it about 1,000 times.
INVERSE_ITERATIONS = 24


def inverse_iteration(form: Form, factor: Factor | System, iterations: int) -> Array:
    """Approximate the lowest eigenvector on the tangent space, scaled to an infinity norm of one.

    The `factor` must be of a Hessian that is positive on that space, if need be through a shift.
    """
    targets = xp.zeros(form.rows, form.dtype)

    def iterate(vector: Array) -> Array:
        vector = factor.solve(-vector, targets)[0]
        return finite_or_zero(vector / norm(vector))

    return flow.repeat(iterations, iterate, generic_vector(form.n, form.dtype))


def lowest_by_inertia(
    form: Form, hessian: Hessian, jacobian: object, held: Array, above: Array
) -> tuple[Array, Array, Array]:
    """Implement `Form.lowest_curvature` by bisection on the eigenvalue.

    The inertia of the KKT system with the Hessian H − σI shows whether all eigenvalues lie above σ.
    The bisection is on a `level`, with σ = tiny·sinh(level), which covers both signs and all
    magnitudes with the same relative accuracy.
    """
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
    """Return a system that projects onto the tangent space, and whether the rows are independent.

    The system is the KKT system of the held rows, with the identity as its Hessian.
    """
    plain, zeros = Curvatures.uniform(form.n, form.number(1)), xp.zeros_like(form.scale)
    system = form.factorise(form.identity(), jacobian, held, plain, zeros, None)
    norms = form.row_extents(jacobian, plain.own)
    norms = xp.where(norms > 0, norms, 1)
    targets = held * norms * generic_vector(form.rows, form.dtype)
    missed = form.push_rows(jacobian, system.solve(zeros, targets)[0]) - targets
    return system, norm(held * missed / norms) <= REACHED


def _normalised(vector: Array) -> Array:
    """Scale a vector to a 2-norm of one, or return zeros if it is negligible."""
    length = xp.linalg.norm(vector)
    return xp.where(length > smallest(vector), vector / length, 0)


class _Ritz(NamedTuple):
    """The state of the LOBPCG iteration."""

    vectors: Array  # two rows: the best eigenvector so far, and the direction of its last change
    images: Array  # the Hessian times each of `vectors`
    residual: Array  # the best vector's eigenvalue residual, projected onto the tangent space
    products: Array  # the number of iterations, each of which takes one Hessian-vector product


def lowest_by_products(
    form: Form, hessian: Implicit, jacobian: object, held: Array, above: Array
) -> tuple[Array, Array, Array]:
    """Implement `Form.lowest_curvature` by LOBPCG with one vector, from Hessian-vector products.

    LOBPCG can only overestimate the lowest eigenvalue. So a positive estimate is reported as zero,
    unless `ProjectedCG.probe` has confirmed that all curvature is positive.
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
    """Return a step away from a saddle, and whether the curvature along it is clearly negative.

    The step is a tangent of about the least curvature, with an infinity norm of max(1, ‖x‖∞). Of
    its two possible signs, the one is chosen that violates the linearised limits less, with each
    constraint's violation divided by its `row_scale`. `factor` must be of the shifted Hessian, and
    `hessian` is the unshifted one.
    """
    vector = inverse_iteration(form, factor, iterations)
    noise = epsilon(vector) ** 0.5 * form.hessian_norm(hessian) * (vector @ vector)
    step, (low, high) = length(point.x) * vector, form.limits.step_limits(point)
    change = form.push_rows(point.jacobian, step)
    scale = form.limits.stack(row_scale, form.number(1))
    ahead, behind = (largest(xp.maximum(low - c, c - high) / scale) for c in (change, -change))
    return xp.where(ahead <= behind, step, -step), vector @ form.curve(hessian, vector) < -noise
