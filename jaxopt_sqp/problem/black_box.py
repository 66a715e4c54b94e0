"""Wrap functions that JAX cannot trace, such as NumPy code and simulators.

JAX must know the shapes of a result before it has any numbers. So unless the user states them, they
are found by a call at the start of the solve. `simulator.py` makes the calls, and explains guides.
"""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_sqp.backend.arrays import PyTree, Tree, is_concrete
from jaxopt_sqp.backend.host import call_host, on_host
from jaxopt_sqp.backend.unstable import eval_context
from jaxopt_sqp.problem.carried import Carried
from jaxopt_sqp.problem.constraints import Bounds, read_bounds
from jaxopt_sqp.problem.differences import RELATIVE_STEP
from jaxopt_sqp.problem.inputs import is_array, is_number_list, ravel, shapes_of, spread, unravel
from jaxopt_sqp.problem.problem import Arguments
from jaxopt_sqp.problem.simulator import Simulator
from jaxopt_sqp.problem.sparse_boxes import (
    MIN_VARIABLES,
    PatternGrew,
    as_rows,
    is_sparse,
    stored_entries,
)

SCALAR = jax.ShapeDtypeStruct((), np.float64)
# What the shapes of a result may depend on: the shapes in x and args, and any strings and flags.
_Key = tuple[tuple[int, ...] | str, ...]


def black_box(
    fn: Callable[..., PyTree],
    gradient: Callable[..., PyTree] | None = None,
    *,
    shape: PyTree = None,
    bounds: Bounds | None = None,
    step: float = RELATIVE_STEP,
) -> "BlackBox":
    """Wrap a function of NumPy arrays, such as a simulator, so that a `Problem` can use it.

    The wrapper can be the objective or a constraint, and JAX functions can call it. The
    solver uses a quasi-Newton model in place of the Hessian. A NaN from the function rejects the
    step, and an exception from it ends the solve and reaches the caller.

    If `fn` returns several results in a dict, a tuple or another pytree, then outside `jit` and
    `vmap` all the functions that read it share one run at each point. Those results must depend
    only on the arguments. A function that returns a single array runs on every call.

    Args:
        fn: The function `fn(x, *args)`. It gets x as NumPy arrays in float64, and returns a scalar,
            an array, or a pytree of them such as a dict.
        gradient: The function `gradient(x, *args)`, which returns the gradient, or the Jacobian
            with the axes of the result first. That may be one of SciPy's sparse matrices. For a
            pytree of results, it returns the same pytree with the Jacobian of each leaf. With None,
            derivatives are taken by central differences.
        shape: The shape of the result, or a pytree of shapes such as `{"mass": (), "stress": 3}`.
            With None it is found by a call at the start. That is impossible if the start or `args`
            are traced, or if the wrapper is called inside `vmap`, and the result must then be a
            scalar. Where a JAX function calls the wrapper, an array with one entry counts as a
            scalar unless its shape is stated.
        bounds: The bounds that finite differences stay within, written as for `Problem`. With None
            they are the problem's bounds, if the wrapper is given the problem's own variables
            unchanged. Otherwise there are none.
        step: The least step of the differences, relative to each variable's size. If the wrapper is
            given the problem's own variables, the solver lengthens the step to suit the noise.

    Returns:
        A function with the arguments and results of `fn`, which JAX can trace and differentiate.

    Raises:
        TypeError: If `fn` or `gradient` is not a function.
        ValueError: If `step` is not positive, or the bounds are invalid.

    Examples:
        >>> import numpy as np
        >>> import jaxopt_sqp as jsqp
        >>> def simulate(x):
        ...     return {"mass": np.sum(x), "stress": 4 / x}
        >>> box = jsqp.black_box(simulate)
        >>> stress = jsqp.le(lambda x: box(x)["stress"], 2)
        >>> problem = jsqp.Problem(lambda x: box(x)["mass"], stress, bounds=(0.1, 10))
        >>> print(jsqp.solve(problem, [5.0, 3.0]).x.round(2))
        [2. 2.]
    """
    if not callable(fn) or not (gradient is None or callable(gradient)):
        raise TypeError("`black_box` takes a function, and optionally a function for its gradient.")
    if not step > 0:
        raise ValueError(f"`step` must be positive, but is {step}.")
    return BlackBox(fn, gradient, shape, read_bounds(bounds, "bounds"), step)


@dataclass(eq=False)
class BlackBox:
    """A Python function with a first derivative, made by `black_box`."""

    fn: Callable[..., PyTree]
    gradient: Callable[..., PyTree] | None
    shape: PyTree
    bounds: tuple[PyTree, PyTree] | None
    step: float
    linear: bool = False

    def __post_init__(self) -> None:
        self._found: dict[_Key, PyTree] = {}  # the shapes of the results that calls have shown
        self._patterns: dict[_Key, Any] = {}  # of a sparse Jacobian, or None for a dense one

    def _lacks_shape(self, x: PyTree, args: tuple[PyTree, ...]) -> bool:
        return self.shape is None and _shapes_key(x, args) not in self._found

    def _at(self, function: Callable[..., PyTree], x: PyTree, args: tuple[PyTree, ...]) -> PyTree:
        """Call `fn` or `gradient` at a concrete x that has the user's structure."""
        leaves = jax.tree.leaves(x)
        dtype = jnp.result_type(float, *leaves)
        simulator, operands = self.simulator(shapes_of(x, dtype), args, None)
        return simulator.call(
            function, np.hstack(list(map(np.ravel, leaves))), on_host(operands[3:])
        )

    def find_shape(self, x: PyTree, args: tuple[PyTree, ...], called: bool = False) -> None:
        """Call the function at a concrete point, unless its result's shapes are known already.

        `called` says that the user's own code gets the result, and not the solver.
        """
        if self._lacks_shape(x, args):
            self._found[_shapes_key(x, args)] = _shapes_in(self._at(self.fn, x, args), called)

    def find_pattern(self, points: Sequence[PyTree], args: tuple[PyTree, ...]) -> None:
        """If the gradient is a sparse matrix, note which entries it stores at concrete points."""
        key, size = _shapes_key(points[0], args), sum(map(np.size, jax.tree.leaves(points[0])))
        pattern = self._patterns.get(key)
        dense = key in self._patterns and pattern is None
        if self.gradient is None or size < MIN_VARIABLES or dense:
            return
        for x in points:
            if not is_sparse(found := self._at(self.gradient, x, args)):
                break
            stored = stored_entries(as_rows(found, (found.shape[0], size)))
            wider = stored if pattern is None else pattern + stored
            pattern = wider if pattern is None or wider.nnz > pattern.nnz else pattern
        self._patterns[key] = pattern

    def pattern(self, x: PyTree, args: tuple[PyTree, ...]) -> Any:
        """Return the pattern that `find_pattern` has noted for such arguments, or None."""
        return self._patterns.get(_shapes_key(x, args))

    def check_pattern(self, x: PyTree, args: tuple[PyTree, ...], jacobian: Any) -> None:
        """Raise `PatternGrew` if the Jacobian has an entry outside the pattern, and widen that."""
        key = _shapes_key(x, args)
        if (pattern := self._patterns.get(key)) is None:
            return
        if (wider := pattern + (jacobian != 0)).nnz > pattern.nnz:
            self._patterns[key] = wider
            raise PatternGrew(
                "A black box's sparse Jacobian has an entry that it did not store at the start. "
                "Store every entry that can be other than zero, even while it is zero."
            )

    def __call__(self, x: PyTree, *args: PyTree) -> PyTree:
        guides, x = _guides_of(x), _as_arrays(x)
        if is_concrete((x, Arguments.split(args)[0])):
            self.find_shape(x, args, called=True)
        elif _wants_shapes.get() and self._lacks_shape(x, args):
            raise _UnknownShape(self, _shapes_key(x, args))
        return self.within(guides, x, *args)

    def within(self, guides: Sequence[Array] | None, x: PyTree, *args: PyTree) -> PyTree:
        """Return the function's value, with the problem's guides for its finite differences."""
        x = _as_arrays(x)
        dtype = jnp.result_type(float, *jax.tree.leaves(x))
        simulator, operands = self.simulator(shapes_of(x, dtype), args, guides)
        value = call_host(simulator, ravel(x, dtype), *map(jnp.asarray, operands))
        return value if simulator.returns_array else unravel(value, simulator.results)

    def simulator(
        self, variables: PyTree, args: tuple[PyTree, ...], guides: Sequence[Array] | None
    ) -> tuple[Simulator, list[Array]]:
        """Return the box as a function of a flat x, and the operands that follow that x."""
        if self.shape is None:
            results = self._found.get(_shapes_key(variables, args), SCALAR)
        else:
            results = jax.tree.map(_struct, self.shape, is_leaf=_is_shape)
        if self.bounds is not None or guides is None:
            (lower, upper), dtype = self.bounds or (None, None), jax.tree.leaves(variables)[0].dtype
            guides = (
                spread(lower, variables, -np.inf, dtype, "lower bound"),
                spread(upper, variables, np.inf, dtype, "upper bound"),
                spread(None, variables, 0, dtype, "width") if guides is None else guides[2],
            )
        arrays, arguments = Arguments.split(args)
        own = self.fn, self.gradient, self.step, weakref.ref(self)
        return Simulator(*own, results, variables, arguments), [*guides, *arrays]


def _as_arrays(x: PyTree) -> PyTree:
    def leaf(value: Any) -> Any:
        return jnp.asarray(value) if is_array(value) and type(value) is not bool else Carried(value)

    return jax.tree.map(leaf, x)


def _shapes_key(x: PyTree, args: tuple[PyTree, ...]) -> _Key:
    arrays, arguments = Arguments.split(args)
    others = (
        a if isinstance(a, str | bool) else getattr(a, "shape", None) for a in arguments.others
    )
    return *map(np.shape, (*jax.tree.leaves(x), *arrays)), *map(str, others)


def _is_shape(node: object) -> bool:
    return type(node) in (tuple, list) and all(isinstance(a, int | np.integer) for a in node)  # type: ignore[attr-defined]


def _struct(shape: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(np.atleast_1d(shape).astype(int).tolist(), np.float64)


def _shapes_in(result: PyTree, called: bool) -> PyTree:
    """Return the shapes in a result. A sequence that NumPy can stack counts as one array.

    If the user's own code has `called` the box, a named tuple keeps its fields, and an array with
    one entry counts as a scalar.
    """
    if isinstance(result, list | tuple) and not (called and hasattr(result, "_fields")):
        with suppress(TypeError, ValueError):
            result = np.asarray(result, complex)
    if result is None:
        return SCALAR  # the first evaluation then names the fault
    if called and getattr(result, "size", None) == 1 and hasattr(result, "dtype"):
        return SCALAR
    return jax.tree.map(lambda leaf: _struct(np.shape(leaf)), result, is_leaf=is_number_list)


# While a problem's function runs: the leaves of its x, and the guides of the flat x.
_variables = ContextVar[tuple[Sequence[Any], Sequence[Array]]]("variables", default=((), ()))


@contextmanager
def guiding(leaves: Sequence[Any], guides: Sequence[Array]) -> Iterator[None]:
    """Let a black box that is called on these very leaves find their guides."""
    token = _variables.set((leaves, guides))
    try:
        yield
    finally:
        _variables.reset(token)


def _guides_of(x: PyTree) -> list[Array] | None:
    """Return the guides for x, if all of its leaves are variables of the problem."""
    leaves, guides = _variables.get()
    arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
    ends = accumulate(leaf.size for leaf in arrays)
    spans = {id(a): slice(end - a.size, end) for a, end in zip(arrays, ends, strict=True)}
    own = [spans.get(id(a)) for a in jax.tree.leaves(x) if is_array(a) and type(a) is not bool]
    if not own or None in own:
        return None
    return [jnp.concatenate([guide[span] for span in own]) for guide in guides]


class _UnknownShape(Exception):
    """Interrupts a trace that has met a black box whose result has an unknown shape."""


_wants_shapes = ContextVar("wants_shapes", default=False)


def with_shapes_found(trace: Callable[[], Tree], run: Callable[[], object] | None) -> Tree:
    """Return `trace()`, which traces users' functions that may call black boxes.

    If it meets a box whose result has an unknown shape, `run` first evaluates the same functions on
    numbers, which shows that shape. It is None if there are no numbers to do so with.
    """
    token = _wants_shapes.set(True)
    try:
        return trace()
    except _UnknownShape as unknown:
        box, key = unknown.args
    finally:
        _wants_shapes.reset(token)
    if run is not None:
        # If a function fails here, the solve meets the same error, or never asks for that value.
        with suppress(Exception), eval_context(), jax.disable_jit():
            run()
    assumed = key not in box._found
    try:
        traced = trace()
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        if assumed:
            error.add_note(
                "A black box could not be called on numbers, so it was taken to return a scalar. "
                "If it does not, state what it returns: black_box(fn, shape=...)."
            )
        raise
    if run is not None:
        box._found.setdefault(key, SCALAR)  # so that later solves do not try again
    return traced
