"""Call a black box on NumPy arrays, and compute its derivatives.

A *black box* is a user's function that JAX cannot trace. Its *guides* are three vectors with an
entry for each variable: the two bounds that finite differences stay within, and their widths.
"""

import hashlib
import math
import operator
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import numpy.typing as npt

from jaxopt_sqp.backend.arrays import PyTree
from jaxopt_sqp.backend.host import is_key
from jaxopt_sqp.backend.identity import ByIdentity
from jaxopt_sqp.backend.mode import call_users
from jaxopt_sqp.problem.carried import restored
from jaxopt_sqp.problem.differences import differences
from jaxopt_sqp.problem.inputs import unravel
from jaxopt_sqp.problem.problem import Arguments
from jaxopt_sqp.problem.sparse_boxes import as_rows, is_sparse

# A solve remembers the most recent results of its black boxes, up to this many bytes.
REMEMBERED_BYTES = 2**27
# Python's own objects add about this many bytes to each result that is remembered.
ENTRY_BYTES = 1000
# To see whether a box repeats its result, it is run again at this many points,
CHECKED_POINTS = 2
# for up to this many further calls at each.
CHECKED_CALLS = 2


class _Results:
    """The results of the black boxes of one solve, by their function and their arguments."""

    def __init__(self) -> None:
        self._known: OrderedDict[Hashable, tuple[PyTree, int]] = OrderedDict()
        self._bytes = 0
        self._arrays: Sequence[Any] = ()
        self._digest = b""
        self._checks = defaultdict[int, Counter[Hashable]](Counter)  # by function and then by key
        self.unshared: set[int] = set()  # the identities of the functions that run on every call

    def digest(self, arrays: Sequence[Any]) -> bytes:
        """Return a digest of the arrays. Finite differences pass the same ones many times over."""
        if len(arrays) != len(self._arrays) or not all(map(operator.is_, arrays, self._arrays)):
            self._arrays, found = arrays, hashlib.blake2b()
            for array in arrays:
                array = np.asarray(jax.random.key_data(array) if is_key(array) else array)
                found.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
            self._digest = found.digest()
        return self._digest

    def get(self, function: int, key: Hashable, size: int, run: Callable[[], PyTree]) -> PyTree:
        """Return a function's result for the key, which takes `size` bytes, and run it if need be.

        A function that returns a single array is not remembered, and neither is one that does not
        repeat its result. It may read some state that the user changes between calls.
        """
        checks = self._checks[function]
        is_due = checks[key] < CHECKED_CALLS if key in checks else len(checks) < CHECKED_POINTS
        if key in self._known and not is_due:
            return self._known[key][0]
        result = run()
        if key in self._known:
            checks[key] += 1
            if not _are_equal(result, self._known[key][0]):
                self.unshared.add(function)
        elif jax.tree_util.all_leaves([result]):
            self.unshared.add(function)
        else:
            size += ENTRY_BYTES + 8 * sum(map(np.size, jax.tree.leaves(result)))
            while self._known and self._bytes + size > REMEMBERED_BYTES:
                self._bytes -= self._known.popitem(last=False)[1][1]
            # It is copied, since a simulator may write every result into the same buffer.
            self._known[key], self._bytes = (deepcopy(result), size), self._bytes + size
        return result


def _are_equal(first: PyTree, second: PyTree) -> bool:
    def contents(result: PyTree) -> list[bytes]:
        return [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(result)]

    return contents(first) == contents(second)


_results = ContextVar[_Results | None]("results", default=None)


@contextmanager
def remembering_results() -> Iterator[None]:
    """Within this context, the functions that read a black box with several results share its runs.

    The context must not outlive one call of the user's, who may change what the box reads.
    """
    token = _results.set(_Results())
    try:
        yield
    finally:
        _results.reset(token)


@dataclass(frozen=True, eq=False)
class Simulator:
    """A black box as a function of a flat x, its guides, and the arrays among its args.

    It reads the user's variables when it runs, so two are equal if they call the same functions.
    """

    fn: Callable[..., PyTree]
    gradient: Callable[..., PyTree] | None
    step: float
    owner: Callable[[], object]  # a weak reference to the box, whose end frees its traces
    results: PyTree  # the shapes of what `fn` returns
    variables: PyTree  # the shapes of its x
    arguments: Arguments

    def _key(self) -> Hashable:
        shapes, structure = jax.tree.flatten((self.variables, self.results))
        objects = map(ByIdentity, (self.fn, self.gradient, *self.arguments.others))
        layout = structure, *shapes, self.arguments.structure, self.arguments.positions
        return self.step, *layout, *objects

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Simulator) and self._key() == other._key()

    @property
    def returns_array(self) -> bool:
        return isinstance(self.results, jax.ShapeDtypeStruct)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the result as one array. The leaves of a pytree are joined in a vector."""
        if self.returns_array:
            return self.results.shape
        return (sum(leaf.size for leaf in jax.tree.leaves(self.results)),)

    def call(self, function: Callable[..., PyTree], x: np.ndarray, arrays: Sequence[Any]) -> PyTree:
        """Return what `fn` or `gradient` returns at a flat x."""
        x = float64(x)

        def run() -> PyTree:
            # To unravel a pytree can take longer than the call itself.
            plain = isinstance(self.variables, jax.ShapeDtypeStruct)
            own = x.reshape(self.variables.shape) if plain else restored(unravel(x, self.variables))
            return call_users(function, own, *self.arguments.join(arrays))

        results, single = _results.get(), function is not self.fn and self.returns_array
        if results is None or single or id(function) in results.unshared:
            return run()
        shapes, structure = jax.tree.flatten(self.variables)
        objects = map(ByIdentity, (function, *self.arguments.others))
        layout = structure, *shapes, self.arguments.structure
        key = x.tobytes(), results.digest(arrays), *layout, *objects
        return results.get(id(function), key, x.nbytes, run)

    def jacobian(self, x: np.ndarray, *operands: Any) -> Any:
        """Return the Jacobian by x. It is a sparse matrix if the user's `gradient` returns one."""
        if self.gradient is None:
            return self.derivative((0,), x, *operands)
        found = self.call(self.gradient, x, operands[3:])
        if is_sparse(found):
            return as_rows(found, (math.prod(self.shape), len(x)))
        if self.returns_array:
            return _flat_jacobian(found, self.variables, self.shape)
        blocks = self._by_leaf(found, "gradient")
        return np.vstack(
            [_flat_jacobian(a, self.variables, shape).reshape(-1, len(x)) for a, shape in blocks]
        )

    def _by_leaf(self, found: PyTree, what: str) -> list[tuple[PyTree, tuple[int, ...]]]:
        """Return the part of `found` for each leaf of the results, with that leaf's shape."""
        structure: Any = jax.tree.structure(self.results)
        leaves = jax.tree.leaves(self.results)
        try:
            parts = structure.flatten_up_to(found)
        except ValueError as error:
            raise ValueError(
                f"A black box's {what} must have the structure {structure}."
            ) from error
        return [(part, leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]

    def derivative(self, by: tuple[int, ...], *operands: Any) -> np.ndarray:
        """Return the derivative by the operands at the positions `by`, or with none the value."""
        x, lower, upper, widths, *arrays = operands
        if not by:
            result = self.call(self.fn, x, arrays)
            if self.returns_array:
                return _checked(result, self.shape)
            return np.hstack([_checked(*leaf).ravel() for leaf in self._by_leaf(result, "result")])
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
        at, longer = float64(operands[index]).ravel(), self.step**-0.25 if nested else 1
        if index == 0:
            limits = float64(lower), float64(upper)
            found = differences(inner, at, limits, longer * self.step, longer * float64(widths))
        else:
            found = differences(inner, at, (at - np.inf, at + np.inf), longer * self.step)
        return np.moveaxis(found, range(-len(by), 0), np.argsort(by, kind="stable") - len(by))


def float64(values: npt.ArrayLike) -> np.ndarray:
    return np.array(values, np.float64)


def _checked(result: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return a result in float64 and in the expected shape, or raise an error that says why not."""
    is_real = not (result is None or isinstance(result, dict) or np.iscomplexobj(result))
    if not is_real and not isinstance(result, dict):
        raise TypeError(f"A black box must return real numbers, but returned {result!r}.")
    if not is_real or np.size(result) != math.prod(shape):
        found = f"shape {np.shape(result)}" if is_real else "a dict"
        raise (ValueError if is_real else TypeError)(
            f"A black box returned {found} where {shape} was expected. An objective must be a "
            "scalar. Otherwise state the shape: black_box(fn, shape=...)."
        )
    return float64(result).reshape(shape)


def _flat_jacobian(result: PyTree, like: PyTree, shape: tuple[int, ...]) -> np.ndarray:
    """Join a Jacobian that has the structure of x into one array, with a last axis for x."""
    blocks = jax.tree.leaves(jax.tree.map(lambda _, block: float64(block), like, result))
    variables = jax.tree.leaves(like)
    for block, variable in zip(blocks, variables, strict=True):
        wanted = (*shape, *variable.shape)
        if np.squeeze(block).shape != tuple(side for side in wanted if side != 1):
            raise ValueError(
                f"A black box's gradient has shape {np.shape(block)}, but needs {wanted}."
            )
    return np.concatenate([block.reshape(*shape, -1) for block in blocks], axis=-1)
