"""Call the functions of a problem that cannot be compiled as a whole.

A stepwise run, whose loop is in Python, calls a black box directly instead of through JAX. So each
function of such a problem gets a *stand-in*: an object with the methods of `Smooth` that the solver
needs, such as `value` and `jacobian`. `push` multiplies the Jacobian by a vector, and `pull`
multiplies a vector by the Jacobian.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.backend import mode
from jaxopt_sqp.backend.arrays import Number
from jaxopt_sqp.backend.host import on_host
from jaxopt_sqp.problem.black_box import BlackBox
from jaxopt_sqp.problem.layout import Layout
from jaxopt_sqp.problem.problem import Arguments, Problem
from jaxopt_sqp.problem.simulator import Simulator
from jaxopt_sqp.problem.smooth import Smooth
from jaxopt_sqp.problem.sparse_boxes import is_sparse
from jaxopt_sqp.problem.squares import Loss, SumOfSquares
from jaxopt_sqp.problem.tracing import flat_results, users_functions
from jaxopt_sqp.traces.routines import call_routine

# Residuals from a black box are remembered at this many earlier points.
KEPT_VALUES = 3


def stand_ins(problem: Problem, data: list[Array], every: bool, layout: Layout) -> mode.StandIns:
    """Return the stand-ins for the problem's functions.

    Those that call Python also get one that runs an operation at a time. If `every` is true, as
    under `jax.disable_jit`, all functions do.
    """
    found, arguments = mode.StandIns(), Arguments.split(problem.args)[1]
    functions = users_functions(problem)

    def flat(name: str, data: list[Array], x: Array) -> Array:
        (result,) = flat_results({name: functions[name]}, layout.variables, arguments, data, x)
        return result[0]

    def direct(box: BlackBox, shape: tuple[int, ...]) -> _Direct:
        simulator, operands = box.simulator(layout.variables, problem.args, data[:3])
        check = partial(box.check_pattern, layout.variables, problem.args)
        return _Direct(simulator, on_host(operands), shape, check)

    if layout.residuals is not None:
        found.stepwise[layout.residuals] = _Compiled(layout.residuals)
    for smooth in layout.functions:
        function = functions.get(smooth.name)  # which is None for constraints that were joined
        fitted = function if isinstance(function, SumOfSquares) else None
        if isinstance(function, BlackBox):
            found.stepwise[smooth] = direct(function, smooth.shape)
        elif smooth.residuals and smooth.loss and fitted and isinstance(fitted.residuals, BlackBox):
            rows = smooth.residuals.shape[0] - smooth.loss.is_robust
            own = _DirectResiduals(direct(fitted.residuals, (rows,)), smooth.loss, fitted.scale)
            found.stepwise |= {smooth.residuals: own, smooth: _DirectSquares(own, smooth.loss)}
        else:
            found.stepwise[smooth] = _Compiled(smooth)
        if every or smooth.calls_python:
            found.eager[smooth] = _Untraced(
                **{a.name: getattr(smooth, a.name) for a in fields(smooth)},
                function=partial(flat, smooth.name),
            )
    return found


@dataclass(frozen=True, eq=False)
class _Untraced(Smooth):
    """A function that is run, and differentiated, one operation at a time."""

    function: Callable[[list[Array], Array], Array] = field(kw_only=True)

    def __call__(self, data: Sequence[Array], x: Array) -> Array:
        return self.function(list(data), x)

    def _works(self, *modes: Callable[..., Callable[..., Array]]) -> bool:
        traced = Smooth(*(getattr(self, member.name) for member in fields(Smooth)))
        with jax.disable_jit(False):
            return traced._works(*modes)


def _apply(smooth: Smooth, method: str, *args: Array) -> Array:
    return getattr(mode.stand_in(smooth), method)(*args)


class _Compiled:
    """A JAX function beside a black box. Its value and each derivative are compiled separately."""

    def __init__(self, smooth: Smooth) -> None:
        def routine(method: str) -> Callable[..., Array]:
            key: Hashable = smooth, method
            return partial(call_routine, key, partial(_apply, smooth, method))

        self.value, self.jacobian, self.first_order, self.push, self.pull, self.hessian = map(
            routine, ("value", "jacobian", "first_order", "push", "pull", "hessian")
        )
        self._smooth, self.shape = smooth, smooth.shape

    @property
    def pushes(self) -> bool:
        with mode.tracing():
            return self._smooth.pushes


class _Direct:
    """A black box that is itself the objective or a constraint, and so needs no JAX at all."""

    pushes = True

    def __init__(
        self,
        simulator: Simulator,
        operands: list[np.ndarray],
        shape: tuple[int, ...],
        check_pattern: Callable[[Any], None],
    ) -> None:
        self._simulator, self._operands, self._shape = simulator, operands, shape
        self._check_pattern = check_pattern
        self._last: tuple[bytes, Any] = b"", None

    def value(self, _: Sequence[Array], x: np.ndarray) -> np.ndarray:
        return (
            self._simulator.derivative((), x, *self._operands).astype(x.dtype).reshape(self._shape)
        )

    def _matrix(self, data: Sequence[Array], x: np.ndarray) -> Any:
        key, (lower, upper, _, *arrays) = x.tobytes() + data[2].tobytes(), self._operands
        if self._last[0] != key:  # a method that forms no matrix asks many times
            found = self._simulator.jacobian(x, lower, upper, data[2], *arrays).astype(x.dtype)
            self._last = key, found if is_sparse(found) else found.reshape(*self._shape, len(x))
        return self._last[1]

    def jacobian(self, data: Sequence[Array], x: np.ndarray) -> np.ndarray:
        found = self._matrix(data, x)
        return found.toarray().reshape(*self._shape, len(x)) if is_sparse(found) else found

    def push(self, data: Sequence[Array], x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return self._product(data, x) @ direction

    def pull(self, data: Sequence[Array], x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        matrix = self._product(data, x)
        return np.ravel(weights) @ matrix if is_sparse(matrix) else np.dot(weights, matrix)

    def _product(self, data: Sequence[Array], x: np.ndarray) -> Any:
        """Return the Jacobian for a product, after checking that it fits its sparsity pattern.

        Sparse algebra recovers only the pattern's entries from products, and would miss any other.
        """
        before, matrix = self._last[1], self._matrix(data, x)
        if matrix is not before:
            self._check_pattern(matrix)
        return matrix


class _DirectResiduals:
    """The residuals of a sum of squares, where they come from a black box.

    With a robust loss, its scale follows the residuals as one more entry.
    """

    def __init__(self, box: _Direct, loss: Loss, scale: Number) -> None:
        self._box, self._loss, self._scale = box, loss, scale
        self._known: dict[bytes, np.ndarray] = {}

    def _padded(self, rows: np.ndarray, last: Number = 0) -> np.ndarray:
        shape = int(self._loss.is_robust), *rows.shape[1:]
        return np.concatenate([rows, np.full(shape, last, rows.dtype)])

    def value(self, data: Sequence[Array], x: np.ndarray) -> Any:
        """Return the residuals. A step asks again for recent ones, so a few are remembered."""
        values = self._known.pop(key := x.tobytes(), None)
        self._known = dict(list(self._known.items())[-KEPT_VALUES:])
        if values is None:
            values = self._padded(self._box.value(data, x), self._scale)
        return self._known.setdefault(key, values)

    def first_order(self, data: Sequence[Array], x: np.ndarray) -> tuple[Array, np.ndarray]:
        return self.value(data, x), self._padded(self._box.jacobian(data, x))

    def push(self, data: Sequence[Array], x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return self._padded(self._box.push(data, x, direction))

    def pull(self, data: Sequence[Array], x: np.ndarray, weights: Any) -> np.ndarray:
        return self._box.pull(data, x, np.asarray(self._loss.without_scale(weights)))


class _DirectSquares(NamedTuple):
    """The objective of a black box's residuals. Its gradient shares `GaussNewton`'s Jacobian."""

    residuals: _DirectResiduals
    loss: Loss

    def value(self, data: Sequence[Array], x: np.ndarray) -> Array:
        return self.loss.total(self.residuals.value(data, x))

    def jacobian(self, data: Sequence[Array], x: np.ndarray) -> np.ndarray:
        return self.residuals.pull(data, x, self.loss.slopes(self.residuals.value(data, x)))

    def pull(self, data: Sequence[Array], x: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return weight * self.jacobian(data, x)
