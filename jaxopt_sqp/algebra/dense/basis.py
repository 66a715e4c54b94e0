"""Hold the factors of a QP's working set in one square matrix, and update them.

A *row* is one linearised constraint or one bounded variable, and it is *held* if it is in the
working set. A *shift* is a multiple of the identity that is added to the Hessian.

Each of the n vectors t in `Basis.vectors` occupies a *slot*. If a slot holds the row a, its vector
is the direction that changes that row alone: a·t = 1, and b·t = 0 for every other held row b. The
vectors of the other, *free*, slots span the tangent space. They are orthonormal in the Hessian's
inner product, and orthogonal in it to the vectors of the held slots. In Goldfarb and Idnani's
terms, the held and the free vectors are the rows of R⁻¹J₁ᵀ and J₂ᵀ.

Holding or releasing a row then takes a few matrix-vector products with no triangular solve, and
A·H⁻¹·Aᵀ is never formed. The Hessian only has to be positive on the tangent space.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.dense.rooted import Rooted
from jaxopt_sqp.algebra.shifts import SHIFT_GROWTH, correct_inertia
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import (
    argmax,
    count,
    entries,
    entry,
    epsilon,
    finite_or_zero,
    indices,
    largest,
    norm,
    one_hot,
    select,
    smallest,
    solve_triangular,
    stored,
)
from jaxopt_sqp.backend.mode import is_stepwise

# The index that marks a slot with no row, or a row with no slot.
FREE = -1
# Above this many variables LAPACK's blocked factorisations beat one update at a time.
MAX_UPDATED_SIZE = 100
# This replaces `MAX_UPDATED_SIZE` when orthonormalising for a `Rooted` Hessian in a stepwise
# (uncompiled) run, where each update is an iteration of a Python loop.
MAX_STEPWISE_UPDATES = 20
# With more constraints than this, finding one that depends on the held rows triggers a test of all
# remaining constraints, so that the dependent ones are dropped together and not one at a time.
MAX_ROWS_IN_TURN = 200
# A pivot counts as zero if it is below this many machine epsilons times the diagonal entries of the
# Hessian that it came from.
FLAT_ROUNDINGS = 4


class Rows(NamedTuple):
    """The rows of a QP: the Jacobian, followed by an implicit identity if there are bounds."""

    matrix: Array  # the Jacobian, with each row divided by its entry of `norms`
    norms: Array  # one for every row, bounds included

    @staticmethod
    def of(jacobian: Array, total: int) -> "Rows":
        """Scale the Jacobian's rows to a 2-norm of one. `total` counts the bounds' rows too."""
        norms = xp.sqrt(xp.square(jacobian) @ np.ones(jacobian.shape[1], jacobian.dtype))
        norms = xp.where(norms > smallest(norms), norms, 1)
        ones = np.ones(total - len(norms), norms.dtype)
        return Rows(jacobian * (1 / norms)[:, None], xp.concatenate([norms, ones]))

    def push(self, step: Array) -> Array:
        """Return the change in every row for a step."""
        values = self.matrix @ step
        return values if len(values) == len(self.norms) else xp.concatenate([values, step])

    def pull(self, weights: Array) -> Array:
        """Return the weighted sum of the rows."""
        general = len(self.matrix)
        total = weights[:general] @ self.matrix
        return total if general == len(weights) else total + weights[general:]

    def curve(self, hessian: Array, step: Array) -> Array:
        return hessian @ step

    def solve_condensed(
        self, factors: Array, gradient: Array, multipliers: Array, penalties: Array
    ) -> tuple[Array, Array]:
        """Implement `KKTRows.solve_condensed`, where `factors` is a lower Cholesky factor."""
        right = (self.pull(multipliers + penalties) - gradient)[:, None]
        step = solve_triangular(factors.T, solve_triangular(factors, right, lower=True))[:, 0]
        return step, self.push(step)

    def row(self, index: Array) -> Array:
        """Return the row with this index, which for a bound is a unit vector."""
        general, size = self.matrix.shape
        if general == len(self.norms):
            return entry(self.matrix, index)
        unit = one_hot(size, index - general).astype(self.matrix.dtype)
        return xp.where(index < general, entry(self.matrix, index), unit) if general else unit


class Basis(NamedTuple):
    """The vectors of the n slots, and the correspondence between slots and held rows."""

    vectors: Array
    row_in_slot: Array  # the row that each slot holds, or FREE
    slot_of_row: Array  # the slot that holds each row, or FREE

    @staticmethod
    def identity(rows: Rows, bounds: Array | None = None) -> "Basis":
        """Return the basis of unit vectors, which holds the marked `bounds` and no other row."""
        general, size = rows.matrix.shape
        slots, vectors = indices(size), xp.eye(size, dtype=rows.matrix.dtype)
        free = xp.full(len(rows.norms), FREE, np.int32)
        if bounds is None or not len(bounds):
            return Basis(vectors, xp.full_like(slots, FREE), free)
        held = xp.where(bounds, slots + general, FREE), xp.where(bounds, slots, FREE)
        return Basis(vectors, held[0], xp.concatenate([free[:general], held[1]]))

    @property
    def held(self) -> Array:
        """Whether each slot holds a row."""
        return self.row_in_slot != FREE

    def by_slot(self, values: Array) -> Array:
        """Rearrange one value for each row into one for each slot. Free slots get any value."""
        if not len(values):
            return xp.zeros(len(self.vectors), values.dtype)
        return entries(values, self.row_in_slot)

    def by_row(self, values: Array) -> Array:
        """Rearrange one value for each slot into one for each row. Rows not held get zero."""
        return xp.where(self.slot_of_row != FREE, entries(values, self.slot_of_row), 0)

    def assigned(self, vectors: Array, slot: Array, index: Array) -> "Basis":
        """Return a basis with the new `vectors`, in which `slot` holds the row `index`."""
        return Basis(
            vectors,
            xp.where(one_hot(len(vectors), slot), index, self.row_in_slot),
            xp.where(one_hot(len(self.slot_of_row), index), slot, self.slot_of_row),
        )


def hold(basis: Basis, index: Array, coordinates: Array, direction: Array) -> Basis:
    """Add the row `index` to the working set, and return the updated basis.

    `coordinates` is `basis.vectors @ row`, and `direction` is the sum of the free vectors weighted
    by their coordinates. A Householder reflection turns the free vectors so that all but one are
    orthogonal to the row, and the slot of that one then holds the row.
    """
    held = basis.held
    free_part = xp.where(held, 0, coordinates)
    slot = argmax(xp.abs(free_part))
    chosen = one_hot(len(held), slot)
    pivot, square = entry(coordinates, slot), free_part @ free_part
    signed = xp.where(pivot < 0, -1, 1) * xp.sqrt(square)
    mirror = (direction + signed * entry(basis.vectors, slot)) / (square + signed * pivot)
    kept, shares = stored(((~chosen).astype(square.dtype), xp.where(chosen, -1, coordinates)))
    new, mirror, plain = stored((direction * (1 / square), mirror, held | chosen))
    along = xp.where(plain[:, None], new[None], mirror[None])
    return basis.assigned(kept[:, None] * basis.vectors - shares[:, None] * along, slot, index)


class SlotProducts(NamedTuple):
    """One slot's vector, and its inner products in the Hessian with the vectors of all slots."""

    number: Array  # the slot's index
    vector: Array
    products: Array

    @staticmethod
    def of(vectors: Array, number: Array, hessian: Array) -> "SlotProducts":
        vector = stored(entry(vectors, number))
        return SlotProducts(number, vector, vectors @ (hessian @ vector))

    @property
    def curvature(self) -> Array:
        """The Hessian's curvature along the slot's own vector t, which is t·H·t."""
        return entry(self.products, self.number)


def eliminate(vectors: Array, slot: SlotProducts, curvature: Array, rest: Array) -> Array:
    """Take one Gram-Schmidt step in the Hessian's inner product, and return the new vectors.

    The vector of `slot` is normalised using `curvature`, and the vectors that `rest` marks are made
    orthogonal to it.
    """
    chosen = one_hot(len(vectors), slot.number)
    kept = stored(xp.where(chosen, 1 / xp.sqrt(curvature), 1))
    shares = stored(xp.where(rest & ~chosen, slot.products * (1 / curvature), 0))
    return kept[:, None] * vectors - shares[:, None] * slot.vector[None]


def span(rows: Rows, wanted: Array, threshold: float) -> Basis:
    """Build a basis that holds the `wanted` rows, and whose free vectors are orthonormal.

    A row is left out if it lies within the angle `threshold` of the span of the rows held before
    it. The Hessian plays no part yet: `condition` brings in its inner product.
    """
    if not len(wanted):
        return Basis.identity(rows)
    if rows.matrix.shape[1] <= MAX_UPDATED_SIZE:
        return _span_by_updates(rows, wanted, threshold)
    basis, independent = _span_by_qr(rows, wanted, threshold)
    return flow.cond(independent, lambda: basis, lambda: _span_by_updates(rows, wanted, threshold))


def _span_by_updates(rows: Rows, wanted: Array, threshold: float) -> Basis:
    """Implement `span` by holding all wanted bounds, and then adding one constraint at a time."""
    general = len(rows.matrix)
    order, start = indices(general), Basis.identity(rows, wanted[general:])
    if not general:
        return start

    # Holding a bound causes no rounding error. So a constraint's angle is measured only on its
    # entries for the variables that no bound holds.
    left = xp.square(rows.matrix) @ (~start.held).astype(rows.matrix.dtype)
    least = threshold**2 * xp.maximum(left, threshold)

    def after(index: Array, rest: Array) -> Array:
        """Return the next constraint after `index` that `rest` marks, or one past the last."""
        return xp.where(rest & (order > index), order, general).min()

    def independent(basis: Basis) -> Array:
        return xp.square(rows.matrix @ basis.vectors.T) @ (~basis.held).astype(left.dtype) > least

    def add(state: tuple[Basis, Array, Array]) -> tuple[Basis, Array, Array]:
        basis, index, rest = state
        coordinates = basis.vectors @ entry(rows.matrix, index)
        free_part = xp.where(basis.held, 0, coordinates)
        taken = free_part @ free_part > entry(least, index)
        new = flow.cond(
            taken, lambda: hold(basis, index, coordinates, free_part @ basis.vectors), lambda: basis
        )
        if general > MAX_ROWS_IN_TURN:
            rest = flow.cond(taken, lambda: state[2], lambda: state[2] & independent(new))
        return new, after(index, rest), rest

    first = start, after(count(-1), wanted[:general]), wanted[:general]
    return flow.while_loop(lambda state: state[1] < general, add, first)[0]


def _span_by_qr(rows: Rows, wanted: Array, threshold: float) -> tuple[Basis, Array]:
    """Implement `span` by one QR factorisation.

    Also returns whether the wanted rows are independent. If they are not, the basis is unusable.
    """
    general, size = rows.matrix.shape
    first = xp.argsort(~xp.pad(wanted, (0, size)), stable=True)[:size]
    chosen = count(xp.where(xp.arange(size) < wanted.sum(), first, FREE))
    held = chosen != FREE
    normals = (xp.arange(size, dtype=np.int32)[None] == chosen[:, None] - general) & held[:, None]
    normals = normals.astype(rows.matrix.dtype)
    if general:
        is_general = (held & (chosen < general))[:, None]
        normals = xp.where(is_general, rows.matrix[chosen.clip(0, general - 1)], normals)
    orthogonal, triangle = xp.linalg.qr(normals.T)
    triangle = triangle + xp.diag(~held).astype(triangle.dtype)
    independent = (xp.abs(xp.diag(triangle)) > threshold).all() & (wanted.sum() <= size)
    slots = xp.where(wanted, count(xp.cumsum(wanted)) - 1, FREE)
    return Basis(solve_triangular(triangle, orthogonal.T), chosen, slots), independent


def flat_curvature(hessian: Array, gradient: Array, least_shift: Array) -> Array:
    """Return, for each variable, the curvature that cannot be told from zero.

    Along a direction v, the threshold is Σ flat·v², where `flat` is the result. Rounding errors in
    a factorisation follow the matrix scaled to a unit diagonal (van der Sluis, 1969), so each
    variable is judged by its own diagonal entry. A second term comes from the variable's
    off-diagonal entries. It is no larger than the diagonal entry if the matrix is positive
    definite, and takes the place of a small diagonal entry if it is not.
    """
    # Rounding affects the root and not its square, so the relative error enters squared.
    squares: Array | float = 0
    if isinstance(hessian, Rooted):
        squares, hessian = hessian.squares(), hessian.rest
    sizes, ones = xp.abs(hessian), np.ones(len(hessian), hessian.dtype)
    shares = sizes * (1 / (sizes @ ones + smallest(hessian)))[None]
    own = (sizes * xp.maximum(shares, xp.eye(len(hessian), dtype=hessian.dtype))) @ ones
    # A curvature also counts as zero if the step that it gives is longer than any that could be
    # taken. That step follows the variable's share of the gradient. But a variable without any
    # curvature, such as a slack, can be pulled by the whole gradient through a constraint.
    error = FLAT_ROUNDINGS * epsilon(hessian)
    floor = error * (largest(own) + least_shift)
    share = finite_or_zero(xp.abs(gradient) / norm(gradient))
    pulls = least_shift * xp.where(own + squares <= error * floor, 1, share)
    return error * (own + pulls + floor + error * squares) + smallest(hessian)


def shifted(hessian: Array, shift: Array, flat: Array) -> Array:
    """Return the Hessian with `shift` added to its diagonal.

    If the shift is positive, each variable also gets `SHIFT_GROWTH` times its own `flat` curvature,
    which lifts it clear of its rounding error. A uniform shift that did so for the steepest
    variable would swamp the others.
    """
    lift = shift + xp.where(shift > 0, SHIFT_GROWTH * flat, 0)
    return hessian + xp.eye(len(hessian), dtype=hessian.dtype) * lift[None]


def condition(basis: Basis, hessian: Array, least_shift: Array, flat: Array) -> tuple[Basis, Array]:
    """Make the free vectors from `span` orthonormal in the Hessian's inner product.

    If the Hessian has no more than `flat` curvature along some tangent, it is shifted by at least
    `least_shift`. Returns the new basis and the shift.
    """

    def attempt(shift: Array) -> tuple[Array, Array, Array]:
        # Requiring a margin of curvature keeps a shifted Hessian from being nearly singular.
        least = xp.maximum(flat, shift / SHIFT_GROWTH)
        vectors, lowest, margin = _orthonormalise(
            basis, shifted(hessian, shift, flat), least, shift
        )
        # The first nonzero shift only has to cancel the negative curvature that was found, since
        # `shifted` adds the margin for rounding.
        needed = xp.fmax(SHIFT_GROWTH * shift, 2 * (shift - lowest - margin * (shift == 0)))
        needed = xp.maximum(needed, xp.where(shift > 0, margin, SHIFT_GROWTH * flat.min()))
        return vectors, lowest > margin, xp.maximum(needed, least_shift)

    vectors, shift = correct_inertia(attempt, xp.zeros_like(least_shift), basis.vectors)
    return basis._replace(vectors=vectors), shift


def _orthonormalise(
    basis: Basis, hessian: Array, least: Array, shift: Array
) -> tuple[Array, Array, Array]:
    """Make one attempt to orthonormalise the free vectors in the Hessian's inner product.

    Returns the new vectors, the curvature along the direction that decides the attempt, and the
    curvature that `least` requires along that direction. Both are per unit of squared length, and
    the attempt has succeeded if the curvature exceeds the requirement.
    """
    on_numpy = isinstance(hessian, Rooted) and is_stepwise()
    if len(hessian) <= (MAX_STEPWISE_UPDATES if on_numpy else MAX_UPDATED_SIZE):
        return _orthonormalise_by_updates(basis, hessian, least)
    return _orthonormalise_by_cholesky(basis, hessian, least, shift)


def _orthonormalise_by_updates(
    basis: Basis, hessian: Array, least: Array
) -> tuple[Array, Array, Array]:
    """Implement `_orthonormalise` by Gram-Schmidt, stopping at a pivot that is too small."""
    size, order, held = len(hessian), indices(len(hessian)), basis.held

    def after(number: Array) -> Array:
        return xp.where(held | (order <= number), size, order).min()

    def step(state: list[Array]) -> list[Array]:
        vectors, number = state[:2]
        slot = SlotProducts.of(vectors, number, hessian)
        vectors = eliminate(vectors, slot, slot.curvature, held | (order > number))
        margin = least * slot.vector @ slot.vector
        return [vectors, after(number), slot.curvature, margin, slot.vector]

    first = xp.full_like(least[0], np.inf), xp.zeros_like(least[0]), xp.ones_like(least)
    vectors, _, curvature, margin, last = flow.while_loop(
        lambda s: (s[1] < size) & (s[2] > s[3]), step, [basis.vectors, after(count(-1)), *first]
    )
    return vectors, curvature / (last @ last), margin / (last @ last)


def _orthonormalise_by_cholesky(
    basis: Basis, hessian: Array, least: Array, shift: Array
) -> tuple[Array, Array, Array]:
    """Implement `_orthonormalise` by a Cholesky factorisation of the reduced Hessian."""
    held = basis.held
    tangent = xp.where(held[:, None], 0, basis.vectors)
    ones = xp.diag(held).astype(hessian.dtype)
    if isinstance(hessian, Rooted):
        # A QR factorisation of the root comes first, so that the matrix left for Cholesky's method
        # is close to the identity.
        own = xp.sqrt(abs(xp.diag(hessian.rest)) + least)[:, None] * tangent.T
        upper = xp.linalg.qr(xp.concatenate([hessian.root @ tangent.T, own, ones]), mode="r")
        tangent = solve_triangular(upper.T, tangent, lower=True)
        inner, overlap = (hessian.between(tangent, other) for other in (tangent, basis.vectors))
    else:
        pushed = tangent @ hessian
        inner, overlap = pushed @ tangent.T, pushed @ basis.vectors.T
    lower = xp.linalg.cholesky(inner + ones)
    tangent = solve_triangular(lower, tangent, lower=True)
    overlap = solve_triangular(lower, overlap, lower=True)
    vectors = xp.where(held[:, None], basis.vectors - overlap.T @ tangent, tangent)
    # A failed Cholesky factorisation does not say how negative the curvature is. So an unshifted
    # failure reports about √eps times the Hessian's size. Starting from a shift that large saves
    # half of the attempts, compared with starting at the level of rounding.
    failed = -largest(least) / epsilon(hessian) ** 0.5 * (shift == 0)
    squares = xp.square(tangent)
    margins = squares @ least
    lowest = 1 / entry(squares.sum(axis=1), argmax(margins))
    found = xp.where(xp.isfinite(lowest), lowest, np.inf), finite_or_zero(largest(margins) * lowest)
    return vectors, *select(xp.isfinite(lower).all(), found, (failed, largest(least)))


class DenseFactor(NamedTuple):
    """The `Factor` of a working set in dense algebra."""

    basis: Basis
    hessian: Array  # including the shift, and any other change that the QP solver made
    norms: Array  # the norms by which the rows were divided
    shift: Array

    def solve(self, gradient: Array, targets: Array) -> tuple[Array, Array]:
        held_at = self.basis.by_slot(targets / self.norms)
        step, multipliers = minimise(self.basis, self.hessian, gradient, held_at)
        return step, self.basis.by_row(multipliers) / self.norms


def minimise(basis: Basis, hessian: Array, gradient: Array, targets: Array) -> tuple[Array, Array]:
    """Minimise the quadratic with the held rows at `targets`, and return the step and multipliers.

    The targets and the multipliers are arranged by slot.
    """
    step = xp.where(basis.held, targets, -(basis.vectors @ gradient)) @ basis.vectors
    return step, basis.vectors @ (gradient + hessian @ step)


def factorise(
    hessian: Array, rows: Rows, wanted: Array, least_shift: Array, flat: Array
) -> DenseFactor:
    """Factorise the KKT system of the wanted rows, leaving out those that depend on others.

    The Hessian is shifted if necessary, as `condition` describes.
    """
    basis = span(rows, wanted, epsilon(hessian) ** 0.5)
    basis, shift = condition(basis, hessian, least_shift, flat)
    return DenseFactor(basis, shifted(hessian, shift, flat), rows.norms, shift)


def factorise_unshifted(hessian: Array, rows: Rows, wanted: Array) -> tuple[DenseFactor, Array]:
    """Factorise as `factorise` does but with no shift, and say whether every pivot was positive."""
    basis, zeros = span(rows, wanted, epsilon(hessian) ** 0.5), xp.zeros_like(hessian[0])
    vectors, lowest, _ = _orthonormalise(basis, hessian, zeros, zeros[0])
    return DenseFactor(basis._replace(vectors=vectors), hessian, rows.norms, zeros[0]), lowest > 0
