"""The limited-memory BFGS model of the Hessian.

The model keeps the last few *pairs*, each made of a step and the change that it made to the
Lagrangian's gradient. Its matrix is the result of applying their BFGS updates to a diagonal matrix,
the *base*. That is stored as a `Compact`, a diagonal plus a matrix of low rank (Byrd, Nocedal and
Schnabel, 1994). The base is derived from a diagonal that is itself learnt from the steps.
"""

from dataclasses import dataclass
from typing import NamedTuple

from jax import Array

from jaxopt_sqp.algebra.low_rank.compact import Compact, gram
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import all_finite, epsilon, inverse_of
from jaxopt_sqp.parts.hessians import DAMPING, HessianModel, damped

# When a variable's scale changes, its entry of the diagonal is converted to the new scale, but is
# kept within this factor of the geometric mean of all entries.
MAX_SPREAD = 2**10
# If all entries of the diagonal are within this factor of each other, they may differ only by
# chance, and are taken as equal.
MAX_EVEN = 2**6


class _State(NamedTuple):
    """The state of `LBFGS`.

    Each pair is scaled so that the product of its step and its change is one. The pairs are in
    order, with the latest last.
    """

    diagonal: Array  # the learnt diagonal, from which the base is derived
    products: Array  # the product of each step with each earlier change, as a lower triangle
    matrix: Compact  # the model, whose vectors are the steps times the base, and then the changes


@dataclass(frozen=True)
class LBFGS(HessianModel):
    """The `BFGS` update over the last few steps, in time and memory linear in the variables.

    Choose it for many variables, if the Hessian is dense, costly or unavailable. It converges only
    linearly, so a method with this model has a default `max_steps` of 10,000, unless the solve
    keeps a history.

    The updates start from a diagonal matrix, which is also learnt from the steps (Gilbert and
    Lemaréchal, 1989). They use Powell's damping, so the model stays positive definite.

    Args:
        memory: The number of steps that the model keeps, which is 10 by default. Each takes two
            vectors of the size of x.

    Raises:
        ValueError: If `memory` is not an integer of at least 1.

    References:
        Byrd, Nocedal and Schnabel, "Representations of quasi-Newton matrices and their use in
        limited memory methods", 1994.

        Gilbert and Lemaréchal, "Some numerical experiments with variable-storage quasi-Newton
        algorithms", 1989.

    Examples:
        Minimise Σ (eˣ − 2x) over 200 variables. Each of them ends at log 2.

        >>> import jax.numpy as jnp
        >>> import jaxopt_sqp as jsqp
        >>> problem = jsqp.Problem(lambda x: (jnp.exp(x) - 2 * x).sum())
        >>> method = jsqp.SQP(hessian=jsqp.LBFGS(memory=5))
        >>> x = jsqp.solve(problem, jnp.linspace(0, 1, 200), method).x
        >>> print(f"{x.min():.2f} {x.max():.2f}")
        0.69 0.69
    """

    memory: int = 10

    def __post_init__(self) -> None:
        if not isinstance(self.memory, int | xp.integer) or self.memory < 1:
            raise ValueError(f"`memory` must be a whole number from 1, but is {self.memory!r}.")

    def init(self, matrix: Array | Compact) -> _State:
        """Return the state for a first guess of the Hessian, with no steps stored.

        Args:
            matrix: The guess. Only its diagonal is kept, and that must be positive.

        Returns:
            The state to pass to `update` and `matrix`.
        """
        base, rank = matrix.diagonal(), 2 * self.memory
        vectors, middle = xp.zeros((rank, len(base)), base.dtype), xp.zeros((rank,) * 2, base.dtype)
        products = middle[: self.memory, : self.memory]
        return _State(base, products, Compact(base, vectors, middle))

    def matrix(self, state: _State) -> Array:
        """Expand the model to a dense matrix.

        Args:
            state: The state from `init` or `update`.

        Returns:
            The model's estimate of the Hessian, as an n by n array for n variables.
        """
        return state.matrix.dense()

    def update(self, state: _State, step: Array, change: Array) -> _State:
        """Store a new step in place of the oldest, and update the diagonal.

        Args:
            state: The state from `init` or from the previous update.
            step: The step in the variables, as a flat vector.
            change: The change that the step made to the Lagrangian's gradient.

        Returns:
            The new state.
        """
        (diagonal, products, matrix), latest = state, slice(self.memory + 1, None)
        seen = matrix.vectors @ step
        model = step @ (matrix.base * step) + seen @ matrix.middle @ seen
        change = flow.cond(
            step @ change < DAMPING * model,
            lambda: damped(step, change, matrix @ step),
            lambda: change,
        )
        root = xp.sqrt(step @ change)
        # The pair leaves out the variables that did not move, so that the model's few vectors are
        # not spent on variables that a bound holds.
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
        """Return the matrix without expanding it, for a solve that forms no dense Hessian."""
        return state.matrix

    def _converted(self, state: _State, factor: Array) -> _State:
        """Return the state after each variable's scale has been multiplied by its `factor`."""
        diagonal = state.diagonal * factor**2
        usual = xp.exp(xp.log(diagonal).mean())
        near = xp.clip(diagonal, usual / MAX_SPREAD, usual * MAX_SPREAD)
        diagonal = xp.where(factor == 1, diagonal, near)
        base, old = _evened(diagonal), state.matrix.vectors
        curved = old[: self.memory] * (base / state.matrix.base / factor)[None]
        changes = old[self.memory :] * factor[None]
        return _built(diagonal, base, xp.concatenate([curved, changes]), state.products)


def _evened(diagonal: Array) -> Array:
    """Return the diagonal, or its mean if its entries differ by a factor of at most `MAX_EVEN`."""
    uneven = diagonal.max() > MAX_EVEN * diagonal.min()
    return xp.where(uneven, diagonal, diagonal.mean())


def _next_diagonal(base: Array, step: Array, change: Array) -> Array:
    """Return the diagonal of the BFGS update of diag(base), for a pair whose product is one.

    The base is first scaled to fit the pair, as Oren and Spedicato do.
    """
    base = base * (change @ (change / base))
    curved = base * step
    return xp.maximum(base + change**2 - curved**2 / (curved @ step), epsilon(base) ** 0.5 * base)


def _built(diagonal: Array, base: Array, vectors: Array, products: Array) -> _State:
    """Return the state whose matrix is the compact form of the pairs' updates to diag(base)."""
    own = gram(vectors[: len(products)], 1 / base)
    identity = xp.eye(len(products), dtype=base.dtype)
    # A slot that has no pair yet gets a one on the diagonal, which keeps `core` invertible.
    own = xp.where((own == 0) & (identity > 0), 1, own)
    core = xp.concatenate(
        [xp.concatenate([own, products], 1), xp.concatenate([products.T, -identity], 1)]
    )
    return _State(diagonal, products, Compact(base, vectors, -inverse_of(core)))
