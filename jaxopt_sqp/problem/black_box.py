"""Functions that JAX cannot trace: NumPy code and simulators."""

import math
import weakref
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array

from jaxopt_sqp.backend.arrays import PyTree, Tree
from jaxopt_sqp.backend.host import call_host, on_host
from jaxopt_sqp.backend.identity import ByIdentity
from jaxopt_sqp.backend.mode import call_users
from jaxopt_sqp.problem.carried import Carried, restored
from jaxopt_sqp.problem.constraints import read_bounds
from jaxopt_sqp.problem.differences import RELATIVE_STEP, differences
from jaxopt_sqp.problem.inputs import is_array, ravel, shapes_of, spread, unravel
from jaxopt_sqp.problem.problem import Arguments
from jaxopt_sqp.problem.sparse_boxes import (
    MIN_VARIABLES,
    PatternGrew,
    as_rows,
    is_sparse,
    stored_entries,
)


def black_box(
    fn: Callable[..., npt.ArrayLike],
    gradient: Callable[..., PyTree] | None = None,
    *,
    shape: int | tuple[int, ...] | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    step: float = RELATIVE_STEP,
) -> "BlackBox":
    """Wrap a function of NumPy arrays so that `Problem` accepts it.

    The solver then uses a quasi-Newton model. A NaN from the function rejects the step, and an
    exception from it ends the solve and reaches the caller.

    Args:
        fn: `fn(x, *args)` gets x in float64 and returns a scalar or an array.
        gradient: `gradient(x, *args)` returns the gradient, or the Jacobian with the output's axes
            first, which may be one of SciPy's sparse matrices. None takes second-order finite
            differences.
        shape: of the result. It is found by one call at the start if the wrapper itself is a
            constraint and `solve` is called outside `jit`. Otherwise None means a scalar.
        bounds: what finite differences stay within. None is the problem's bounds if the wrapper
            itself is the objective or a constraint.
        step: the least step of the differences, relative to each variable's size. If the wrapper
            itself is the objective or a constraint, the solver lengthens it to suit the noise.
    """
    if not callable(fn) or not (gradient is None or callable(gradient)):
        raise TypeError("`black_box` takes a function, and optionally a function for its gradient.")
    if not step > 0:
        raise ValueError(f"`step` must be positive, but is {step}.")
    shape = (shape,) if isinstance(shape, int) else shape
    return BlackBox(fn, gradient, shape, read_bounds(bounds, "bounds"), step)


@dataclass(eq=False)
class BlackBox:
    """A host function with a first derivative, made by `black_box`."""

    fn: Callable[..., npt.ArrayLike]
    gradient: Callable[..., PyTree] | None
    shape: tuple[int, ...] | None
    bounds: tuple[PyTree, PyTree] | None
    step: float
    linear: bool = False

    def __post_init__(self) -> None:
        self._found: dict[tuple[tuple[int, ...], ...], tuple[int, ...]] = {}
        self._patterns: dict[tuple[tuple[int, ...], ...], Any] = {}

    def find_shape(self, x: PyTree, args: tuple[PyTree, ...]) -> None:
        """Call the function at a concrete point, once for each shape of input."""
        key = _shapes_key(x, args)
        if self.shape is None and key not in self._found:
            arrays, arguments = Arguments.split(args)
            result = self.fn(restored(jax.tree.map(_float64, x)), *arguments.join(on_host(arrays)))
            self._found[key] = np.shape(result)

    def find_pattern(self, points: Sequence[PyTree], args: tuple[PyTree, ...]) -> None:
        """If the gradient is sparse, note what it stores at these concrete points."""
        key, size = _shapes_key(points[0], args), sum(map(np.size, jax.tree.leaves(points[0])))
        (arrays, arguments), pattern = Arguments.split(args), self._patterns.get(key)
        dense = key in self._patterns and pattern is None
        if self.gradient is None or size < MIN_VARIABLES or dense:
            return
        for x in points:
            found = self.gradient(
                restored(jax.tree.map(_float64, x)), *arguments.join(on_host(arrays))
            )
            if not is_sparse(found):
                break
            stored = stored_entries(as_rows(found, (found.shape[0], size)))
            wider = stored if pattern is None else pattern + stored
            pattern = wider if pattern is None or wider.nnz > pattern.nnz else pattern
        self._patterns[key] = pattern

    def pattern(self, x: PyTree, args: tuple[PyTree, ...]) -> Any:
        return self._patterns.get(_shapes_key(x, args))

    def check_pattern(self, x: PyTree, args: tuple[PyTree, ...], jacobian: Any) -> None:
        key = _shapes_key(x, args)
        if (pattern := self._patterns.get(key)) is None:
            return
        if (wider := pattern + (jacobian != 0)).nnz > pattern.nnz:
            self._patterns[key] = wider
            raise PatternGrew(
                "A black box's sparse Jacobian has an entry that it did not store at the start. "
                "Store every entry that can be other than zero, even while it is zero."
            )

    def __call__(self, x: PyTree, *args: PyTree) -> Array:
        return self.within(None, x, *args)

    def within(self, guides: Sequence[Array] | None, x: PyTree, *args: PyTree) -> Array:
        """The value. `guides` are the problem's flat bounds, and widths for finite differences."""
        x = jax.tree.map(
            lambda a: jnp.asarray(a) if is_array(a) and type(a) is not bool else Carried(a), x
        )
        dtype = jnp.result_type(float, *jax.tree.leaves(x))
        simulator, operands = self.simulator(shapes_of(x, dtype), args, guides)
        return call_host(simulator, ravel(x, dtype), *map(jnp.asarray, operands))

    def simulator(
        self, variables: PyTree, args: tuple[PyTree, ...], guides: Sequence[Array] | None
    ) -> tuple["Simulator", list[Array]]:
        """The function of a flat x, and its further operands."""
        shape = (
            self._found.get(_shapes_key(variables, args), ()) if self.shape is None else self.shape
        )
        if self.bounds is not None or guides is None:
            (lower, upper), dtype = self.bounds or (None, None), jax.tree.leaves(variables)[0].dtype
            guides = (
                spread(lower, variables, -np.inf, dtype, "lower bound"),
                spread(upper, variables, np.inf, dtype, "upper bound"),
                spread(None, variables, 0, dtype, "width") if guides is None else guides[2],
            )
        arrays, arguments = Arguments.split(args)
        own = self.fn, self.gradient, self.step, weakref.ref(self)
        simulator = Simulator(*own, shape, variables, arguments)
        return simulator, [*guides, *arrays]


@dataclass(frozen=True, eq=False)
class Simulator:
    """A black box as a function of a flat x, its guides, and the arrays among its args.

    It reads the user's variables when it runs, so two are equal if they call the same functions.
    """

    fn: Callable[..., npt.ArrayLike]
    gradient: Callable[..., PyTree] | None
    step: float
    owner: Callable[[], BlackBox | None]  # whose end frees the traces that hold this
    shape: tuple[int, ...]
    variables: PyTree
    arguments: Arguments

    def _key(self) -> Hashable:
        (shapes, structure), arguments = jax.tree.flatten(self.variables), self.arguments
        objects = map(ByIdentity, (self.fn, self.gradient, *arguments.others))
        layout = structure, *shapes, arguments.structure, arguments.positions
        return self.step, self.shape, *layout, *objects

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Simulator) and self._key() == other._key()

    def _call(self, function: Callable[..., Tree], x: np.ndarray, arrays: Sequence[object]) -> Tree:
        x = _float64(x)
        if isinstance(self.variables, jax.ShapeDtypeStruct):  # a pytree costs more than many calls
            x = x.reshape(self.variables.shape)
        else:
            x = restored(unravel(x, self.variables))
        return call_users(function, x, *self.arguments.join(arrays))

    def jacobian(self, x: np.ndarray, *operands: Any) -> Any:
        """By x, as a sparse matrix if the user gives one."""
        if self.gradient is None:
            return self.derivative((0,), x, *operands)
        found = self._call(self.gradient, x, operands[3:])
        if is_sparse(found):
            return as_rows(found, (math.prod(self.shape), len(x)))
        return _flat_jacobian(found, self.variables, self.shape)

    def derivative(self, by: tuple[int, ...], *operands: Any) -> np.ndarray:
        x, lower, upper, widths, *arrays = operands
        if not by:
            return _checked(self._call(self.fn, x, arrays), self.shape)
        if by == (0,) and self.gradient is not None:
            found = self.jacobian(*operands)
            return found.toarray().reshape(*self.shape, -1) if is_sparse(found) else found
        *earlier, index = sorted(by)  # x comes first, since its derivative may be given
        shape = np.shape(operands[index])

        def inner(values: np.ndarray) -> np.ndarray:
            moved = (*operands[:index], values.reshape(shape), *operands[index + 1 :])
            return self.derivative(tuple(earlier), *moved)

        # A difference of differences needs a longer step.
        nested = bool(earlier) and self.gradient is None
        at, longer = _float64(operands[index]).ravel(), self.step**-0.25 if nested else 1
        if index == 0:
            found = differences(
                inner,
                at,
                (_float64(lower), _float64(upper)),
                longer * self.step,
                longer * _float64(widths),
            )
        else:
            found = differences(inner, at, (at - np.inf, at + np.inf), longer * self.step)
        return np.moveaxis(found, range(-len(by), 0), np.argsort(by, kind="stable") - len(by))


def _shapes_key(x: PyTree, args: tuple[PyTree, ...]) -> tuple[tuple[int, ...], ...]:
    return tuple(np.shape(leaf) for leaf in (*jax.tree.leaves(x), *Arguments.split(args)[0]))


def _float64(values: npt.ArrayLike) -> np.ndarray:
    return np.array(values, np.float64)


def _checked(result: npt.ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray:
    if result is None or isinstance(result, dict) or np.iscomplexobj(result):
        raise TypeError(
            f"A black box must return real numbers in one array, but returned {result!r}."
        )
    result = _float64(result)
    if result.size != math.prod(shape):
        raise ValueError(
            f"A black box returned shape {result.shape} where {shape} was expected. An objective "
            "must be a scalar. For a constraint, state the shape: black_box(fn, shape=...)."
        )
    return result.reshape(shape)


def _flat_jacobian(result: PyTree, like: PyTree, shape: tuple[int, ...]) -> np.ndarray:
    blocks = jax.tree.leaves(jax.tree.map(lambda _, block: _float64(block), like, result))
    variables = jax.tree.leaves(like)
    for block, variable in zip(blocks, variables, strict=True):
        wanted = (*shape, *variable.shape)
        if np.squeeze(block).shape != tuple(side for side in wanted if side != 1):
            raise ValueError(
                f"A black box's gradient has shape {np.shape(block)}, but needs {wanted}."
            )
    return np.concatenate([block.reshape(*shape, -1) for block in blocks], axis=-1)
