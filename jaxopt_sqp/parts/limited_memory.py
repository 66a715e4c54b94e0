"""The limited-memory BFGS model."""

from dataclasses import dataclass
from typing import NamedTuple

from jax import Array

from jaxopt_sqp.algebra.low_rank.compact import Compact, gram
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import all_finite, epsilon, inverse_of
from jaxopt_sqp.parts.hessians import DAMPING, HessianModel, damped

# A change of units leaves the model as it was, unless that puts a variable's curvature more than
# this many times from the usual one.
MAX_SPREAD = 2**10
# Curvatures within this factor of each other may differ by chance, and are taken as equal.
MAX_EVEN = 2**6


class _State(NamedTuple):
    """Each pair of a step and a change is scaled to a product of one. The latest is last."""

    diagonal: Array  # that it has learnt
    products: Array  # of each step with the earlier changes
    matrix: Compact  # whose vectors are the steps times its base, and then the changes


@dataclass(frozen=True)
class LBFGS(HessianModel):
    """`BFGS` over the last few steps, in time and memory that are linear in the variables.

    The updates start from a diagonal matrix, which learns too (Gilbert and Lemaréchal, 1989).

    Args:
        memory: how many steps it keeps.
    """

    memory: int = 10

    def __post_init__(self) -> None:
        if not isinstance(self.memory, int | xp.integer) or self.memory < 1:
            raise ValueError(f"`memory` must be a whole number from 1, but is {self.memory!r}.")

    def init(self, matrix: Array | Compact) -> _State:
        """Only the diagonal of the guess is kept."""
        base, rank = matrix.diagonal(), 2 * self.memory
        vectors, middle = xp.zeros((rank, len(base)), base.dtype), xp.zeros((rank,) * 2, base.dtype)
        products = middle[: self.memory, : self.memory]
        return _State(base, products, Compact(base, vectors, middle))

    def matrix(self, state: _State) -> Array:
        return state.matrix.dense()

    def update(self, state: _State, step: Array, change: Array) -> _State:
        (diagonal, products, matrix), latest = state, slice(self.memory + 1, None)
        seen = matrix.vectors @ step
        model = step @ (matrix.base * step) + seen @ matrix.middle @ seen
        change = flow.cond(
            step @ change < DAMPING * model,
            lambda: damped(step, change, matrix @ step),
            lambda: change,
        )
        root = xp.sqrt(step @ change)
        # The few vectors are not to be spent on variables that a bound holds.
        step, change = step / root, change * (step != 0) / root
        products = xp.concatenate([products[1:, 1:], seen[None, latest] / root])
        diagonal = _next_diagonal(diagonal, step, change)
        base = _evened(diagonal)
        base = base * (change @ (change / base))
        curved = matrix.vectors[1 : self.memory] * (base / matrix.base)[None]
        vectors = xp.concatenate(
            [curved, (base * step)[None], matrix.vectors[latest], change[None]]
        )
        products = xp.concatenate([products, xp.zeros((self.memory, 1), step.dtype)], 1)
        return _built(diagonal, base, vectors, products)

    def _is_finite(self, state: _State) -> Array:
        return all_finite(state.matrix.base, state.matrix.middle)

    def _compact(self, state: _State) -> Compact:
        return state.matrix

    def _converted(self, state: _State, factor: Array) -> _State:
        """With the unit of each variable multiplied by its factor."""
        diagonal = state.diagonal * factor**2
        usual = xp.exp(xp.log(diagonal).mean())
        near = xp.clip(diagonal, usual / MAX_SPREAD, usual * MAX_SPREAD)
        diagonal = xp.where(factor == 1, diagonal, near)
        base, old = _evened(diagonal), state.matrix.vectors
        curved = old[: self.memory] * (base / state.matrix.base / factor)[None]
        changes = old[self.memory :] * factor[None]
        return _built(diagonal, base, xp.concatenate([curved, changes]), state.products)


def _evened(diagonal: Array) -> Array:
    """A multiple of the identity, unless some variables are clearly unlike the others."""
    uneven = diagonal.max() > MAX_EVEN * diagonal.min()
    return xp.where(uneven, diagonal, diagonal.mean())


def _next_diagonal(base: Array, step: Array, change: Array) -> Array:
    """The diagonal of the BFGS update, after scaling as Oren and Spedicato do."""
    base = base * (change @ (change / base))
    curved = base * step
    return xp.maximum(base + change**2 - curved**2 / (curved @ step), epsilon(base) ** 0.5 * base)


def _built(diagonal: Array, base: Array, vectors: Array, products: Array) -> _State:
    """The compact form of the updates from `base`."""
    own = gram(vectors[: len(products)], 1 / base)
    identity = xp.eye(len(products), dtype=base.dtype)
    own = xp.where((own == 0) & (identity > 0), 1, own)  # where there is no step yet
    core = xp.concatenate(
        [xp.concatenate([own, products], 1), xp.concatenate([products.T, -identity], 1)]
    )
    return _State(diagonal, products, Compact(base, vectors, -inverse_of(core)))
