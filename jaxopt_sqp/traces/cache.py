"""A cache that finds what was built earlier, such as compiled code, from equal traces (jaxprs).

Functions are traced again on each call, so nothing here can be stale. The *numbers* of a trace are
its constants and literals, each of which may be a scalar or an array. A number is either an
*operand*, which is passed to the built code on each call, or is *fixed* inside that code and
compared on each call. The code below calls a number *moving* if it is an operand.

Arrays of floats are operands from the start. Any other concrete number starts as fixed, because XLA
and our own analyses of a trace gain from seeing its value. It becomes an operand when it is first
seen to change.
"""

import weakref
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from threading import RLock
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxopt_sqp.backend.arrays import PyTree
from jaxopt_sqp.backend.mode import config
from jaxopt_sqp.backend.unstable import Tracer
from jaxopt_sqp.traces.facts import black_boxes
from jaxopt_sqp.traces.keys import Key, key_of
from jaxopt_sqp.traces.opening import Place, numbers_of, with_operands
from jaxopt_sqp.traces.routines import compile_quickly
from jaxopt_sqp.traces.snapshot import CapturedError, can_be_passed, is_at_hand, snapshot
from jaxopt_sqp.traces.walk import Traced, trace

Built = TypeVar("Built")
Result = TypeVar("Result")
Values = dict[int, np.ndarray]  # the concrete operands, by their positions

# The least recently used entries are dropped once a cache has more than this many.
MAX_ENTRIES = 256
# Entries are also dropped once their arrays take more than this many bytes in all.
MAX_BYTES = 2**28
# Moving numbers of one shape and dtype are stacked into one operand if there are at least this many
# of them, as in the trace of a Python loop.
MIN_STACKED = 6
# An array with more entries than this is never stacked with others.
MAX_STACKED_SIZE = 1024
Compiler = Callable[[Traced], Callable[..., Any]]


class Known:
    """The operands of a cache entry that have kept one value so far, and results based on them.

    An example of such a result is a sparsity pattern, which may depend on the zeros in an operand.
    """

    def __init__(self, values: Values) -> None:
        self.values, self._lock = values, RLock()
        self._derived: dict[Callable[[Values], Any], Any] = {}

    def derived(self, function: Callable[[Values], Result]) -> Result:
        """Return `function(self.values)`, which is computed only once.

        From then on, a call may use the entry only if its operands give the same result.
        """
        with self._lock:
            if function not in self._derived:
                self._derived[function] = function(self.values)
            return self._derived[function]

    def admits(self, values: Values) -> bool:
        """Return whether a call with these operands may use the entry.

        If nothing has been derived yet, any call may, and the operands that differ are no longer
        counted as known. Otherwise every derived result must be the same for the new values.
        """
        with self._lock:
            same = {i: old for i, old in self.values.items() if _same(old, values.get(i))}
            if len(same) < len(self.values) and self._derived:
                return all(function(values) == old for function, old in self._derived.items())
            self.values = same
            return True


class Opened(NamedTuple):
    """What a new cache entry is built from: traces in which the moving numbers are arguments."""

    traces: list[Traced]  # each captures no tracer, and takes all operands before its own arguments
    traced: list[bool]  # whether each operand is a tracer
    known: Known
    source: tuple[object, ...]  # the key and the fixed numbers, which determine the traces


@dataclass(frozen=True, eq=False)
class _Entry(Generic[Built]):
    """One built object, with what is needed to tell whether a later call may use it."""

    key: Key
    built: Built
    groups: list[list[int]]  # for each operand, the positions of the numbers that it holds
    fixed: dict[int, object]  # the values of the fixed numbers, by their positions
    known: Known
    size: int  # the bytes that its fixed numbers and known operands take


class TraceCache(Generic[Built]):
    """A cache of objects that were built from traces. It drops the least recently used first."""

    def __init__(self) -> None:
        self._entries: dict[_Entry[Built], None] = {}  # in order of use, the most recent last
        self._lock = RLock()

    def find(
        self,
        traces: Sequence[tuple[Traced, Sequence[jax.Array]]],
        rest: Hashable,
        build: Callable[[Opened], Built],
        fixes_zeros: bool = False,
    ) -> tuple[Built, list[Any]]:
        """Return what `build` makes of the traces, and the operands to pass to it in this call.

        `build` is called only if no entry fits. Each trace comes with the tracers that it has
        captured. `rest` is a key for everything besides the traces that `build` depends on. With
        `fixes_zeros`, an array of floats that contains a zero starts as fixed.
        """
        functions, numbers = [traced for traced, _ in traces], []
        for traced, captured in traces:
            supply = iter(captured)
            numbers += [next(supply) if number is None else number for number in numbers_of(traced)]
        try:
            key = Key(rest, _settings(), *map(key_of, functions))
        except CapturedError:
            key = None
        moving: set[int] = set()
        for entry in [entry for entry in list(self._entries) if entry.key == key][::-1]:
            changed = {i for i, old in entry.fixed.items() if not _same(old, numbers[i])}
            moving |= {i for i in changed if can_be_passed(numbers[i])}.union(*entry.groups)
            if not changed:
                operands = [_operand(numbers, group) for group in entry.groups]
                if entry.known.admits(_on_host(operands)):
                    self._keep(entry)
                    return entry.built, operands

        moving |= {i for i, number in enumerate(numbers) if _starts_moving(number, fixes_zeros)}
        groups = _groups(numbers, sorted(moving))
        operands = [_operand(numbers, group) for group in groups]
        fixed = {i: _copied(number) for i, number in enumerate(numbers) if i not in moving}
        tracers = [isinstance(operand, Tracer) for operand in operands]
        known = Known(_on_host(operands))
        source = key or object(), *fixed.items(), *map(tuple, groups)
        built = build(Opened(_opened(functions, groups, operands), tracers, known, source))
        if key is not None:
            size = sum(getattr(a, "nbytes", 0) for a in (*fixed.values(), *known.values.values()))
            self._add(_Entry(key, built, groups, fixed, known, size), functions)
        return built, operands

    def _keep(self, entry: _Entry[Built]) -> None:
        """Mark an entry as the most recently used."""
        with self._lock:
            self._entries[entry] = self._entries.pop(entry, None)

    def _add(self, entry: _Entry[Built], functions: list[Traced]) -> None:
        """Store a new entry, and drop old ones to make room for it.

        If the functions call a black box (a user's Python function that JAX cannot trace), the
        entry is dropped when that black box is garbage collected.
        """
        with self._lock:
            size = entry.size
            for count, old in enumerate(list(self._entries)[::-1], 2):
                if count > MAX_ENTRIES or (size := size + old.size) > MAX_BYTES:
                    self._entries.pop(old, None)
            self._entries[entry] = None
        for box in (box for traced in functions for box in black_boxes(traced)):
            if (owner := box.owner()) is not None:  # an entry must not keep a simulator alive
                weakref.finalize(owner, self._forget, weakref.ref(entry))

    def _forget(self, reference: Callable[[], Any]) -> None:
        self._entries.pop(reference(), None)


def _settings() -> Hashable:
    """Return those of JAX's settings that change the trace of a derivative."""
    promotion = config.jax_numpy_dtype_promotion, config.jax_numpy_rank_promotion
    mesh = jax.sharding.get_abstract_mesh()
    return config.jax_enable_x64, config.jax_default_matmul_precision, *promotion, mesh


def _starts_moving(number: Any, fixes_zeros: bool) -> bool:
    """Return whether a number is an operand even before it has been seen to change."""
    if not is_at_hand(number):
        return isinstance(number, jax.Array)  # a tracer, a random key, or a sharded array
    floats = np.ndim(number) > 0 and jax.dtypes.issubdtype(number.dtype, np.inexact)
    return floats and can_be_passed(number) and not (fixes_zeros and not np.asarray(number).all())


def _copied(number: object) -> object:
    """Return a NumPy copy of a number, or the number itself if NumPy cannot read it.

    A trace shares its arrays with the user, who may change them later.
    """
    return np.array(number, jax.typeof(number).dtype) if is_at_hand(number) else number


def _same(old: object, new: object) -> bool:
    """Compare a stored number with a new one bit by bit, or by identity if NumPy cannot read it."""
    if not isinstance(old, np.ndarray) or not is_at_hand(new):
        return old is new
    return old.tobytes() == np.asarray(new, old.dtype).tobytes()


def _on_host(operands: list[object]) -> Values:
    """Return the operands that are NumPy arrays, by their positions."""
    return {i: value for i, value in enumerate(operands) if isinstance(value, np.ndarray)}


def _groups(numbers: list[Any], moving: list[int]) -> list[list[int]]:
    """Divide the positions of the moving numbers into groups, each of which becomes one operand."""
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for i in moving:
        small = is_at_hand(numbers[i]) and np.size(numbers[i]) <= MAX_STACKED_SIZE
        alike[(np.shape(numbers[i]), jax.typeof(numbers[i]).dtype) if small else i].append(i)
    groups = [group for group in alike.values() if len(group) >= MIN_STACKED]
    return groups + [[i] for group in alike.values() if len(group) < MIN_STACKED for i in group]


def _operand(numbers: list[Any], group: list[int]) -> Any:
    """Return the operand for a group: a copy of its only number, or a stack of its numbers."""
    first, *others = (numbers[i] for i in group)
    if not others:
        return _copied(first)
    return np.array([np.asarray(number) for number in (first, *others)], jax.typeof(first).dtype)


def _opened(
    functions: list[Traced], groups: list[list[int]], operands: list[object]
) -> list[Traced]:
    """Return private copies of the traces that take operands in place of the grouped numbers."""
    places: dict[int, Place] = {
        number: (index, row if group[1:] else None)
        for index, group in enumerate(groups)
        for row, number in enumerate(group)
    }
    types, found, start = list(map(jax.typeof, operands)), [], 0
    for traced in map(snapshot, functions):
        numbers = numbers_of(traced)
        own = {i: places[start + i] for i in range(len(numbers)) if start + i in places}
        found.append(with_operands(traced, numbers, own, types))
        start += len(numbers)
    return found


_cache: TraceCache[Callable[..., Any]] = TraceCache()


def jitted(traced: Traced) -> Callable[..., Any]:
    """Compile a trace that captures no tracer with plain `jax.jit`."""
    return jax.jit(lambda *leaves: traced((), leaves))


def quickly(traced: Traced) -> Callable[..., Any]:
    """Compile a trace without LLVM's optimiser if it does too little work to gain from that."""
    return compile_quickly(partial(traced, ()), *traced.inputs)


def compiled_for(
    function: Callable[..., PyTree], *args: PyTree, compiler: Compiler = jitted
) -> Callable[..., PyTree]:
    """Compile a function like `jax.jit`, but find earlier compiled code by the function's trace.

    This suits a function that may be a new object, or may read changed values, each time it is
    given. The result computes the function as it is at this moment, for arguments with the types of
    `args`. Functions with equal traces share one compiled program.
    """

    def build(opened: Opened) -> Callable[..., Any]:
        return compiler(opened.traces[0])

    # Only the leaves are traced. JAX would otherwise cache the pytree structure of the arguments,
    # which would keep a problem's functions alive.
    leaves, structure = jax.tree.flatten(args)
    traced = trace(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), *leaves)
    program, operands = _cache.find([traced], compiler, build)
    return partial(_call, program, operands)


def _call(program: Callable[..., PyTree], operands: list[Any], *args: PyTree) -> PyTree:
    return program(*operands, *jax.tree.leaves(args))
