"""A few long vectors, which are zero wherever a bound has held the variable."""

from dataclasses import dataclass, replace

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.backend import mode, xp


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class Vectors:
    """The rows of a matrix. A stepwise run leaves out columns of zeros, if most are.

    As a pytree it is the whole matrix, so compiled code sees one shape.
    """

    values: Array
    support: np.ndarray | None = None  # the columns that `values` has, of
    size: int = 0  # so many

    __array_ufunc__ = None  # so that NumPy's arrays leave a product to this class

    def __len__(self) -> int:
        return len(self.values)

    def __matmul__(self, vector: Array) -> Array:
        return self.values @ self.on_support(vector).T

    def __rmatmul__(self, weights: Array) -> Array:
        return self._spread(weights @ self.values)

    def on_support(self, whole: Array) -> Array:
        return whole if self.support is None else whole.take(self.support, -1)

    def _spread(self, values: Array) -> Array:
        if self.support is None:
            return values
        whole = np.zeros((*values.shape[:-1], self.size), values.dtype)
        whole[..., self.support] = values
        return whole  # type: ignore[return-value]

    def dense(self) -> Array:
        return self._spread(self.values)

    def gram(self, weights: Array) -> Array:
        """self·diag(weights)·selfᵀ, for weights that are not negative."""
        rows = self.values * xp.sqrt(self.on_support(weights))[None]
        return rows @ rows.T

    def with_rows(self, *rows: Array) -> "Vectors":
        """Others, which are given on the same support."""
        return replace(self, values=xp.concatenate(rows))

    def with_room_for(self, vector: Array) -> "Vectors":
        """The same, with a support that covers the vector's."""
        if not mode.is_stepwise():
            return self
        used = np.asarray(vector != 0)
        if 2 * np.count_nonzero(used) < len(used):
            used = used | self._spread(self.values.any(axis=0))
        if 2 * len(support := np.flatnonzero(used)) >= len(used):
            return Vectors(self.dense())
        if self.support is None:
            return Vectors(self.values.take(support, 1), support, len(used))
        places = self._spread(np.arange(1, len(self.support) + 1))[support]  # type: ignore[arg-type]
        padded = xp.concatenate([xp.zeros((len(self), 1), vector.dtype), self.values], 1)
        return Vectors(padded.take(places, 1), support, len(used))

    def tree_flatten(self) -> tuple[list[Array], None]:
        return [self.dense()], None

    @classmethod
    def tree_unflatten(cls, _: None, children: list[Array]) -> "Vectors":
        return cls(children[0])
