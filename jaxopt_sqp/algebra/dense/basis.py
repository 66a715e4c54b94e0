"""The factors of a working set, held as one square matrix, and their updates.

Each of the n rows t of `Basis.vectors` is a slot. A slot that holds a constraint row a is the
direction that changes that row alone: a·t = 1, and b·t = 0 for every other held row b. The free
slots span the tangent space. They are orthonormal in the Hessian's inner product, and orthogonal
in it to the held slots. In Goldfarb and Idnani's terms these are the rows of R⁻¹J₁ᵀ and J₂ᵀ.

Holding or releasing a row is then a few matrix-vector products with no triangular solve, and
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

FREE = -1
# Above this many variables LAPACK's blocked factorisations beat one update at a time.
MAX_UPDATED_SIZE = 100
# The same for a Hessian that is kept as its root, when each update is a trip through Python.
MAX_STEPWISE_UPDATES = 20
# Among more rows than this, one that depends on the held rows has all such dropped together.
MAX_ROWS_IN_TURN = 200
# A pivot is flat if it is below this many roundings of the diagonal entries that it came from.
FLAT_ROUNDINGS = 4


class Rows(NamedTuple):
    """The constraint rows divided by their `norms`, and then the identity if there are bounds."""

    matrix: Array
    norms: Array  # of all rows, bounds included

    @staticmethod
    def of(jacobian: Array, total: int) -> "Rows":
        norms = xp.sqrt(xp.square(jacobian) @ np.ones(jacobian.shape[1], jacobian.dtype))
        norms = xp.where(norms > smallest(norms), norms, 1)
        ones = np.ones(total - len(norms), norms.dtype)
        return Rows(jacobian * (1 / norms)[:, None], xp.concatenate([norms, ones]))

    def push(self, step: Array) -> Array:
        values = self.matrix @ step
        return values if len(values) == len(self.norms) else xp.concatenate([values, step])

    def pull(self, weights: Array) -> Array:
        general = len(self.matrix)
        total = weights[:general] @ self.matrix
        return total if general == len(weights) else total + weights[general:]

    def curve(self, hessian: Array, step: Array) -> Array:
        return hessian @ step

    def solve_condensed(
        self, factors: Array, gradient: Array, multipliers: Array, penalties: Array
    ) -> tuple[Array, Array]:
        """As `KKTRows` describes it, for factors that are Cholesky's lower triangle."""
        right = (self.pull(multipliers + penalties) - gradient)[:, None]
        step = solve_triangular(factors.T, solve_triangular(factors, right, lower=True))[:, 0]
        return step, self.push(step)

    def row(self, index: Array) -> Array:
        general, size = self.matrix.shape
        if general == len(self.norms):
            return entry(self.matrix, index)
        unit = one_hot(size, index - general).astype(self.matrix.dtype)
        return xp.where(index < general, entry(self.matrix, index), unit) if general else unit


class Basis(NamedTuple):
    vectors: Array
    row_in_slot: Array  # FREE for a free slot
    slot_of_row: Array  # FREE for a row that is not held

    @staticmethod
    def identity(rows: Rows, bounds: Array | None = None) -> "Basis":
        """It holds any bounds that are marked, and no other row."""
        general, size = rows.matrix.shape
        slots, vectors = indices(size), xp.eye(size, dtype=rows.matrix.dtype)
        free = xp.full(len(rows.norms), FREE, np.int32)
        if bounds is None or not len(bounds):
            return Basis(vectors, xp.full_like(slots, FREE), free)
        held = xp.where(bounds, slots + general, FREE), xp.where(bounds, slots, FREE)
        return Basis(vectors, held[0], xp.concatenate([free[:general], held[1]]))

    @property
    def held(self) -> Array:
        return self.row_in_slot != FREE

    def by_slot(self, values: Array) -> Array:
        """Values of the rows, arranged by slot. Free slots get an arbitrary one."""
        if not len(values):
            return xp.zeros(len(self.vectors), values.dtype)
        return entries(values, self.row_in_slot)

    def by_row(self, values: Array) -> Array:
        """Values of the slots, arranged by row. Rows that are not held get zero."""
        return xp.where(self.slot_of_row != FREE, entries(values, self.slot_of_row), 0)

    def assigned(self, vectors: Array, slot: Array, index: Array) -> "Basis":
        return Basis(
            vectors,
            xp.where(one_hot(len(vectors), slot), index, self.row_in_slot),
            xp.where(one_hot(len(self.slot_of_row), index), slot, self.slot_of_row),
        )


def hold(basis: Basis, index: Array, coordinates: Array, direction: Array) -> Basis:
    """Add row `index`, given `vectors @ row` and the sum of the free slots weighted by that.

    A Householder reflection turns the free slots so that the row meets only one of them.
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
    """One slot, and the Hessian inner products of all slots with it."""

    number: Array
    vector: Array
    products: Array

    @staticmethod
    def of(vectors: Array, number: Array, hessian: Array) -> "SlotProducts":
        vector = stored(entry(vectors, number))
        return SlotProducts(number, vector, vectors @ (hessian @ vector))

    @property
    def curvature(self) -> Array:
        return entry(self.products, self.number)


def eliminate(vectors: Array, slot: SlotProducts, curvature: Array, rest: Array) -> Array:
    """One Gram-Schmidt step: normalise a slot, and make the `rest` orthogonal to it."""
    chosen = one_hot(len(vectors), slot.number)
    kept = stored(xp.where(chosen, 1 / xp.sqrt(curvature), 1))
    shares = stored(xp.where(rest & ~chosen, slot.products * (1 / curvature), 0))
    return kept[:, None] * vectors - shares[:, None] * slot.vector[None]


def span(rows: Rows, wanted: Array, threshold: float) -> Basis:
    """Hold the wanted rows, but for those within the angle `threshold` of earlier ones."""
    if not len(wanted):
        return Basis.identity(rows)
    if rows.matrix.shape[1] <= MAX_UPDATED_SIZE:
        return _span_by_updates(rows, wanted, threshold)
    basis, independent = _span_by_qr(rows, wanted, threshold)
    return flow.cond(independent, lambda: basis, lambda: _span_by_updates(rows, wanted, threshold))


def _span_by_updates(rows: Rows, wanted: Array, threshold: float) -> Basis:
    general = len(rows.matrix)
    order, start = indices(general), Basis.identity(rows, wanted[general:])
    if not general:
        return start

    # Holding a bound rounds nothing, so the angle is that of what the bounds leave of a row.
    left = xp.square(rows.matrix) @ (~start.held).astype(rows.matrix.dtype)
    least = threshold**2 * xp.maximum(left, threshold)

    def after(index: Array, rest: Array) -> Array:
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
    """For each variable, the curvature that cannot be told from zero.

    Along a direction v that is (flat·v)·v. Rounding in a factorisation follows the matrix scaled to
    a unit diagonal (van der Sluis, 1969), so each variable is judged by its own diagonal entry. The
    second term is no larger than that in a positive matrix, and stands in for it in any other.
    """
    if isinstance(hessian, Rooted):  # whose root is rounded, and not its square
        lost = (FLAT_ROUNDINGS * epsilon(gradient)) ** 2 * hessian.squares()
        return lost + flat_curvature(hessian.rest, gradient, least_shift)
    sizes, ones = xp.abs(hessian), np.ones(len(hessian), hessian.dtype)
    shares = sizes * (1 / (sizes @ ones + smallest(hessian)))[None]
    own = (sizes * xp.maximum(shares, xp.eye(len(hessian), dtype=hessian.dtype))) @ ones
    # A curvature is also none if the step that it gives is longer than any that could be taken.
    pulls = least_shift * finite_or_zero(xp.abs(gradient) / norm(gradient))
    error = FLAT_ROUNDINGS * epsilon(hessian)
    return error * (own + pulls + error * (largest(own) + least_shift)) + smallest(hessian)


def shifted(hessian: Array, shift: Array, flat: Array) -> Array:
    """Any shift also lifts each variable clear of its own rounding, which a shift that suits the
    steepest variable would do only by swamping the others."""
    lift = shift + xp.where(shift > 0, SHIFT_GROWTH * flat, 0)
    return hessian + xp.eye(len(hessian), dtype=hessian.dtype) * lift[None]


def condition(basis: Basis, hessian: Array, least_shift: Array, flat: Array) -> tuple[Basis, Array]:
    """Make an orthonormal tangent space orthonormal in the Hessian's inner product.

    If the Hessian has no more than `flat` curvature there, it is shifted by at least `least_shift`.
    Returns the basis and the shift.
    """

    def attempt(shift: Array) -> tuple[Array, Array, Array]:
        # Asking for a margin keeps a shifted Hessian from being all but singular.
        least = xp.maximum(flat, shift / SHIFT_GROWTH)
        vectors, lowest, margin = _orthonormalise(
            basis, shifted(hessian, shift, flat), least, shift
        )
        # The first shift covers negative curvature only, since `shifted` covers the rounding.
        needed = xp.fmax(SHIFT_GROWTH * shift, 2 * (shift - lowest - margin * (shift == 0)))
        needed = xp.maximum(needed, xp.where(shift > 0, margin, SHIFT_GROWTH * flat.min()))
        return vectors, lowest > margin, xp.maximum(needed, least_shift)

    vectors, shift = correct_inertia(attempt, xp.zeros_like(least_shift), basis.vectors)
    return basis._replace(vectors=vectors), shift


def _orthonormalise(
    basis: Basis, hessian: Array, least: Array, shift: Array
) -> tuple[Array, Array, Array]:
    """Returns the vectors, and the curvature along the last one with the least that it must be."""
    on_numpy = isinstance(hessian, Rooted) and is_stepwise()
    if len(hessian) <= (MAX_STEPWISE_UPDATES if on_numpy else MAX_UPDATED_SIZE):
        return _orthonormalise_by_updates(basis, hessian, least)
    return _orthonormalise_by_cholesky(basis, hessian, least, shift)


def _orthonormalise_by_updates(
    basis: Basis, hessian: Array, least: Array
) -> tuple[Array, Array, Array]:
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
    held = basis.held
    tangent = xp.where(held[:, None], 0, basis.vectors)
    ones = xp.diag(held).astype(hessian.dtype)
    if isinstance(hessian, Rooted):
        # After a QR factorisation, what is left for Cholesky's is close to the identity.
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
    # Cholesky does not say by how much it failed. Asking for a shift of the square root of the
    # rounding unit at least saves half of the attempts.
    failed = -largest(least) / epsilon(hessian) ** 0.5 * (shift == 0)
    squares = xp.square(tangent)
    margins = squares @ least
    lowest = 1 / entry(squares.sum(axis=1), argmax(margins))
    found = xp.where(xp.isfinite(lowest), lowest, np.inf), finite_or_zero(largest(margins) * lowest)
    return vectors, *select(xp.isfinite(lower).all(), found, (failed, largest(least)))


class DenseFactor(NamedTuple):
    basis: Basis
    hessian: Array  # as it was modified
    norms: Array
    shift: Array

    def solve(self, gradient: Array, targets: Array) -> tuple[Array, Array]:
        held_at = self.basis.by_slot(targets / self.norms)
        step, multipliers = minimise(self.basis, self.hessian, gradient, held_at)
        return step, self.basis.by_row(multipliers) / self.norms


def minimise(basis: Basis, hessian: Array, gradient: Array, targets: Array) -> tuple[Array, Array]:
    """The minimiser with the held rows at `targets`, and its multipliers, both by slot."""
    step = xp.where(basis.held, targets, -(basis.vectors @ gradient)) @ basis.vectors
    return step, basis.vectors @ (gradient + hessian @ step)


def factorise(
    hessian: Array, rows: Rows, wanted: Array, least_shift: Array, flat: Array
) -> DenseFactor:
    """Factorise the KKT system of the wanted rows, leaving out those that depend on others."""
    basis = span(rows, wanted, epsilon(hessian) ** 0.5)
    basis, shift = condition(basis, hessian, least_shift, flat)
    return DenseFactor(basis, shifted(hessian, shift, flat), rows.norms, shift)


def factorise_unshifted(hessian: Array, rows: Rows, wanted: Array) -> tuple[DenseFactor, Array]:
    """As `factorise`, but in one attempt. Also returns whether every pivot was positive."""
    basis, zeros = span(rows, wanted, epsilon(hessian) ** 0.5), xp.zeros_like(hessian[0])
    vectors, lowest, _ = _orthonormalise(basis, hessian, zeros, zeros[0])
    return DenseFactor(basis._replace(vectors=vectors), hessian, rows.norms, zeros[0]), lowest > 0
