"""The flat form of a problem: one vector of variables, one of constraints, and their algebra.

Methods see a problem only through this class. Jacobians and Hessians are opaque to them, so a
subclass can store those in another way and solve the subproblem to match.
"""

from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_sqp.backend.arrays import finite_or_zero, largest, product
from jaxopt_sqp.backend.kernel import Execution, fuse
from jaxopt_sqp.problem.derivatives import Smooth
from jaxopt_sqp.problem.inputs import unravel
from jaxopt_sqp.qp.active_set import solve_dense
from jaxopt_sqp.qp.basis import Rows, factorise
from jaxopt_sqp.qp.program import QP, Factor, QPSolution

# A dense solve keeps about ten matrices of n·(n + m) entries: 5 GB in float64 at this limit.
MAX_DENSE_ENTRIES = 2**26
# This many samples give a row's norm to about a quarter.
NORM_SAMPLES = 8


class Point(NamedTuple):
    x: Array
    value: Array
    constraints: Array
    gradient: Array
    jacobian: Any


@dataclass(frozen=True, eq=False)
class Layout:
    """All that is known of a problem at trace time."""

    objective: Smooth | None
    constraints: tuple[Smooth, ...]
    equalities: tuple[bool, ...]
    variables: Any  # shapes, in the structure of the user's x
    multipliers: Any  # shapes, in the structure of the user's constraints
    bounded: bool
    execution: Execution


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Form:
    """Minimise f(x) subject to low <= c(x) <= high and lower <= x <= upper, with dense algebra."""

    layout: Layout = field(metadata={"static": True})
    captured: tuple[Any, ...]  # what the objective and then each constraint closed over
    lower: Array
    upper: Array
    low: Array
    high: Array

    @property
    def n(self) -> int:
        return len(self.lower)

    @property
    def m(self) -> int:
        return len(self.low)

    @property
    def rows(self) -> int:
        """The number of rows of the subproblem: constraints, and bounds if there are any."""
        return self.m + self.n * self.layout.bounded

    @property
    def dtype(self) -> np.dtype:
        return self.lower.dtype

    @property
    def functions(self) -> list[Smooth]:
        return [f for f in (self.layout.objective, *self.layout.constraints) if f is not None]

    @property
    def has_objective(self) -> bool:
        return self.layout.objective is not None

    @property
    def has_hessian(self) -> bool:
        return all(function.second_modes for function in self.functions)

    def number(self, value: Any) -> Array:
        return jnp.asarray(value, self.dtype)

    def variables(self, flat: Array) -> Any:
        return unravel(flat, self.layout.variables)

    def by_constraint(self, flat: Array) -> Any:
        return unravel(flat, self.layout.multipliers)

    def viewed_as(self, kind: type["Form"]) -> "Form":
        return kind(*(getattr(self, member.name) for member in fields(self)))

    def without_objective(self) -> Self:
        return replace(self, layout=replace(self.layout, objective=None))

    def with_bounds(self) -> Self:
        """The same problem, with rows for bounds in its subproblem even if all are infinite."""
        return replace(self, layout=replace(self.layout, bounded=True))

    def check_size(self) -> None:
        entries = self.n * (self.n + self.m)
        if entries > MAX_DENSE_ENTRIES:
            raise ValueError(
                f"The problem is too large for dense linear algebra: {self.n:,} variables and "
                f"{self.m:,} constraints make matrices of {entries:,} entries "
                f"({entries * self.dtype.itemsize / 1e9:.1f} GB each), and the limit is "
                f"{MAX_DENSE_ENTRIES:,}. Use AugmentedLagrangian(inner=optax.lbfgs()), which "
                "forms no matrix, or `jaxopt_sqp.control.ControlProblem` for optimal control."
            )

    # Values and derivatives.

    def _each_constraint(self) -> list[tuple[Smooth, Any]]:
        return list(zip(self.layout.constraints, self.captured[1:], strict=True))

    def _split(self, multipliers: Array) -> list[Array]:
        return unravel(multipliers, [f.traced.output for f in self.layout.constraints])

    def objective(self, x: Array) -> Array:
        function = self.layout.objective
        return self.number(0) if function is None else function(self.captured[0], x)

    def constraints(self, x: Array) -> Array:
        values = [function(captured, x) for function, captured in self._each_constraint()]
        return jnp.concatenate(values) if values else jnp.zeros(0, self.dtype)

    def values(self, x: Array) -> tuple[Array, Array]:
        return self.objective(x), self.constraints(x)

    def gradient(self, x: Array) -> Array:
        function = self.layout.objective
        return jnp.zeros_like(x) if function is None else function.jacobian(self.captured[0], x)

    def jacobian(self, x: Array) -> Any:
        blocks = [function.jacobian(captured, x) for function, captured in self._each_constraint()]
        return jnp.concatenate(blocks) if blocks else jnp.zeros((0, self.n), self.dtype)

    def push_at(self, x: Array, step: Array) -> Array:
        """The Jacobian at x times a step, without forming the Jacobian."""
        parts = [f.push(captured, x, step) for f, captured in self._each_constraint()]
        return jnp.concatenate(parts) if parts else jnp.zeros(0, self.dtype)

    def linearise(self, x: Array, value: Array, constraints: Array) -> Point:
        return Point(x, value, constraints, self.gradient(x), self.jacobian(x))

    def _weighted(self, weight: Any, multipliers: Array) -> list[tuple[Smooth, Any, Array]]:
        pairs = zip(self._each_constraint(), self._split(-multipliers), strict=True)
        terms = [(function, captured, weights) for (function, captured), weights in pairs]
        if self.layout.objective is not None:
            terms.append((self.layout.objective, self.captured[0], self.number(weight)))
        return terms

    def lagrangian_gradient(self, x: Array, multipliers: Array) -> Array:
        terms = (f.pull(captured, x, w) for f, captured, w in self._weighted(1, multipliers))
        return sum(terms, jnp.zeros_like(x))

    def hessian(self, x: Array, multipliers: Array, weight: Any = 1) -> Array:
        """The Hessian of weight·f − multipliers·c. Entries that do not exist at x are zero."""
        terms = (
            f.hessian(captured, x, w) for f, captured, w in self._weighted(weight, multipliers)
        )
        return finite_or_zero(sum(terms, jnp.zeros((self.n, self.n), self.dtype)))

    def check_differentiable(self) -> None:
        self.check_size()
        for function in self.functions:
            if not function.second_modes:
                raise TypeError(
                    "The derivative of a solution needs second derivatives, but JAX cannot "
                    f"differentiate {function.name} twice. Use `lax.stop_gradient` on what goes "
                    "into `solve` if its derivative is not needed."
                )

    def parameter_tangents(
        self, changes: Any, x: Array, multipliers: Array
    ) -> tuple[Array, Array, Array]:
        """How changes of the captured values, with x fixed, change the Lagrangian's gradient, the
        constraints and the objective. None is no change."""
        terms = self._weighted(1, multipliers)
        pairs = zip(terms, (*changes[1:], changes[0]), strict=False)
        found = [f.parameter_tangents(captured, change, x, w) for (f, captured, w), change in pairs]
        values = [value for value, _ in found[: len(self.layout.constraints)]]
        objective = found[-1][0] if self.has_objective else self.number(0)
        constraints = jnp.concatenate([jnp.zeros(0, self.dtype), *values])
        return sum((gradient for _, gradient in found), jnp.zeros_like(x)), constraints, objective

    # The feasible set.

    @property
    def equality_rows(self) -> Array:
        return self.stack(self.low == self.high, self.lower == self.upper)

    def violations(self, constraints: Array) -> Array:
        return jnp.maximum(jnp.maximum(self.low - constraints, constraints - self.high), 0)

    def move(self, x: Array, step: Array) -> Array:
        """x + step within the bounds, and exactly on those that the step reaches."""
        if not self.layout.bounded:
            return x + step
        moved = jnp.where(step >= self.upper - x, self.upper, x + step)
        return jnp.clip(
            jnp.where(step <= self.lower - x, self.lower, moved), self.lower, self.upper
        )

    def stack(self, for_constraints: Any, for_bounds: Any) -> Array:
        """One entry for each row of the subproblem."""
        parts = [(for_constraints, self.m), (for_bounds, self.n)][: 1 + self.layout.bounded]
        return jnp.concatenate([jnp.broadcast_to(part, (size,)) for part, size in parts])

    def step_limits(self, point: Point) -> tuple[Array, Array]:
        """How far each row of the subproblem may fall and rise from the point."""
        at = self.stack(point.constraints, point.x)
        return self.stack(self.low, self.lower) - at, self.stack(self.high, self.upper) - at

    # Linear algebra.

    def push(self, jacobian: Any, step: Array) -> Array:
        return jacobian @ step

    def pull(self, jacobian: Any, multipliers: Array) -> Array:
        return multipliers @ jacobian

    def push_rows(self, jacobian: Any, step: Array) -> Array:
        return self.stack(self.push(jacobian, step), step)

    def pull_rows(self, jacobian: Any, multipliers: Array) -> Array:
        total = self.pull(jacobian, multipliers[: self.m])
        return total + multipliers[self.m :] if self.layout.bounded else total

    def row_norms(self, jacobian: Any, sizes: Any = None) -> Array:
        """The 1-norm of each constraint's gradient, with each variable in units of its size."""
        sizes = np.ones(self.n, self.dtype) if sizes is None else sizes
        return self.push(jax.tree.map(jnp.abs, jacobian), sizes)

    def blocks(self, vector: Array) -> Array:
        """A vector cut to match the diagonal blocks of the Hessian. A dense one is one block."""
        return vector

    def identity(self) -> Array:
        return jnp.eye(self.n, dtype=self.dtype)

    def curve(self, hessian: Array, step: Array) -> Array:
        return hessian @ step

    def hessian_norm(self, hessian: Array) -> Array:
        return largest(jnp.abs(hessian) @ np.ones(hessian.shape[-1], self.dtype))

    def stiffen(self, hessian: Array, jacobian: Any, weights: Array) -> Array:
        """The Hessian plus Σ weight·row·rowᵀ, over the constraints and any bounds."""
        hessian += product(jacobian.T * weights[None, : self.m], jacobian)
        return (
            hessian + self.identity() * weights[None, self.m :]
            if len(weights) > self.m
            else hessian
        )

    def solve_qp(self, qp: QP, sides: Array, floor: Array) -> QPSolution:
        return fuse(lambda: solve_dense(qp, sides, floor), self.layout.execution)

    def factorise(
        self, hessian: Array, jacobian: Any, held: Array, floor: Array, flat: Array
    ) -> Factor:
        """The KKT system of the held rows. Curvature below `flat` gets a shift from `floor`."""
        return factorise(hessian, Rows.of(jacobian, self.rows), held, floor, flat)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MatrixFreeForm(Form):
    """A form that never builds a matrix. Its "Jacobian" is the point at which to differentiate."""

    def check_size(self) -> None:
        pass

    def jacobian(self, x: Array) -> tuple[Array, Array]:
        """The rows' 2-norms are estimated from their products with fixed vectors of signs."""
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.int8), (NORM_SAMPLES, self.n))
        products = jax.vmap(lambda step: self.push_at(x, step.astype(x.dtype)))(signs)
        return x, jnp.linalg.norm(products, axis=0) / NORM_SAMPLES**0.5

    def push(self, jacobian: Any, step: Array) -> Array:
        return self.push_at(jacobian[0], step)

    def pull(self, jacobian: Any, multipliers: Array) -> Array:
        return self.without_objective().lagrangian_gradient(jacobian[0], -multipliers)

    def row_norms(self, jacobian: Any, sizes: Any = None) -> Array:
        return jacobian[1] if sizes is None else jacobian[1] * sizes.mean()
