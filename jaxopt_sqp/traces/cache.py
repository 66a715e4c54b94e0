"""Find what was built from equal traces before.

Functions are traced on each call, so nothing here can be stale. Each number in a trace is either an
*operand* of what was built, or is fixed inside it and compared on each call. Arrays of floats are
operands from the start. Any other number is worth more to XLA and to the shortcuts if it is fixed,
and becomes an operand when it is first seen to change.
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
Values = dict[int, np.ndarray]

# What was used longest ago is dropped beyond this many entries, or so many bytes of their arrays.
MAX_ENTRIES, MAX_BYTES = 256, 2**28
# This many small numbers of one type, as a Python loop has, are stacked into one operand.
MIN_STACKED, MAX_STACKED_SIZE = 6, 1024
Compiler = Callable[[Traced], Callable[..., Any]]


class Known:
    """The operands that have had one value in all calls so far, by their position."""

    def __init__(self, values: Values) -> None:
        self.values, self._lock = values, RLock()
        self._derived: dict[Callable[[Values], Any], Any] = {}

    def derived(self, function: Callable[[Values], Result]) -> Result:
        """`function(values)`. Later calls are admitted only if it gives the same for them."""
        with self._lock:
            if function not in self._derived:
                self._derived[function] = function(self.values)
            return self._derived[function]

    def admits(self, values: Values) -> bool:
        with self._lock:
            same = {i: old for i, old in self.values.items() if _same(old, values.get(i))}
            if len(same) < len(self.values) and self._derived:
                return all(function(values) == old for function, old in self._derived.items())
            self.values = same
            return True


class Opened(NamedTuple):
    """Traces that capture nothing, and take all the operands before their own arguments."""

    traces: list[Traced]
    traced: list[bool]  # whether each operand is a tracer
    known: Known
    source: tuple[object, ...]  # the key and the fixed numbers, which determine the traces


@dataclass(frozen=True, eq=False)
class _Entry(Generic[Built]):
    key: Key
    built: Built
    groups: list[list[int]]  # which numbers each operand holds
    fixed: dict[int, object]  # the other numbers
    known: Known
    size: int  # in bytes


class TraceCache(Generic[Built]):
    def __init__(self) -> None:
        self._entries: dict[_Entry[Built], None] = {}  # the latest last
        self._lock = RLock()

    def find(
        self,
        traces: Sequence[tuple[Traced, Sequence[jax.Array]]],
        rest: Hashable,
        build: Callable[[Opened], Built],
        fixes_zeros: bool = False,
    ) -> tuple[Built, list[Any]]:
        """What `build` makes of the traces with their captured values, and this call's operands.

        `rest` stands for all else that it reads. With `fixes_zeros`, an array that holds a zero
        starts as fixed.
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
        with self._lock:
            self._entries[entry] = self._entries.pop(entry, None)

    def _add(self, entry: _Entry[Built], functions: list[Traced]) -> None:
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
    """Those of JAX's settings that change the trace of a derivative."""
    promotion = config.jax_numpy_dtype_promotion, config.jax_numpy_rank_promotion
    mesh = jax.sharding.get_abstract_mesh()
    return config.jax_enable_x64, config.jax_default_matmul_precision, *promotion, mesh


def _starts_moving(number: Any, fixes_zeros: bool) -> bool:
    if not is_at_hand(number):
        return isinstance(number, jax.Array)  # a tracer, a key, or an array on several devices
    floats = np.ndim(number) > 0 and jax.dtypes.issubdtype(number.dtype, np.inexact)
    return floats and can_be_passed(number) and not (fixes_zeros and not np.asarray(number).all())


def _copied(number: object) -> object:
    """A trace shares its arrays with the user, who may change them."""
    return np.array(number, jax.typeof(number).dtype) if is_at_hand(number) else number


def _same(old: object, new: object) -> bool:
    if not isinstance(old, np.ndarray) or not is_at_hand(new):
        return old is new
    return old.tobytes() == np.asarray(new, old.dtype).tobytes()


def _on_host(operands: list[object]) -> Values:
    return {i: value for i, value in enumerate(operands) if isinstance(value, np.ndarray)}


def _groups(numbers: list[Any], moving: list[int]) -> list[list[int]]:
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for i in moving:
        small = is_at_hand(numbers[i]) and np.size(numbers[i]) <= MAX_STACKED_SIZE
        alike[(np.shape(numbers[i]), jax.typeof(numbers[i]).dtype) if small else i].append(i)
    groups = [group for group in alike.values() if len(group) >= MIN_STACKED]
    return groups + [[i] for group in alike.values() if len(group) < MIN_STACKED for i in group]


def _operand(numbers: list[Any], group: list[int]) -> Any:
    first, *others = (numbers[i] for i in group)
    if not others:
        return _copied(first)
    return np.array([np.asarray(number) for number in (first, *others)], jax.typeof(first).dtype)


def _opened(
    functions: list[Traced], groups: list[list[int]], operands: list[object]
) -> list[Traced]:
    """Snapshots of the functions, which take the operands in place of the numbers in the groups."""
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
    return jax.jit(lambda *leaves: traced((), leaves))


def quickly(traced: Traced) -> Callable[..., Any]:
    """A compiler for small functions, which the optimiser would take long over for no gain."""
    return compile_quickly(partial(traced, ()), *traced.inputs)


def compiled_for(
    function: Callable[..., PyTree], *args: PyTree, compiler: Compiler = jitted
) -> Callable[..., PyTree]:
    """`jax.jit` for a function that may be new, or may read changed values, each time it is given.

    The result is the function as it is now, for arguments like these. Equal traces share one.
    """

    def build(opened: Opened) -> Callable[..., Any]:
        return compiler(opened.traces[0])

    # JAX would keep the structure of the arguments, and with it a problem's functions.
    leaves, structure = jax.tree.flatten(args)
    traced = trace(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), *leaves)
    program, operands = _cache.find([traced], compiler, build)
    return partial(_call, program, operands)


def _call(program: Callable[..., PyTree], operands: list[Any], *args: PyTree) -> PyTree:
    return program(*operands, *jax.tree.leaves(args))
