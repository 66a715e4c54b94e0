"""A cache for what is made from users' functions, which neither keeps them alive nor goes stale.

An entry is dropped when one of its functions is. It is made again if a value that they read from
outside their arguments has changed: a global, a closed-over variable, an attribute, an array.
"""

import functools
import sys
import sysconfig
import types
import weakref
import zlib
from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import islice
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from jaxopt_sqp.backend.mode import config

Value = TypeVar("Value")

# A function that is part of a cycle through its own entry never dies, so entries are counted too.
MAX_ENTRIES = 256
# Values beyond this many, in the order in which they are found, are not watched for changes.
MAX_WATCHED = 10_000

_SCALARS = (int, float, complex, str, bytes, range, type(None), np.number, np.bool_)
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


class Wrapper:
    """The base of the library's own callables that are made anew for each solve."""

    def wrapped(self) -> Sequence[object]:
        """The user's functions that tell it from another of its class."""
        return list(vars(self).values())


class Unwatched:
    """The base of callables whose state is read each time they run, so that it cannot go stale."""


class _Identity:
    """Compares by identity, and holds an object weakly if it can."""

    def __init__(self, value: object, on_death: Callable[[Any], None] | None = None) -> None:
        self._hash = id(value)
        try:
            self._get: Callable[[], object] = weakref.ref(value, on_death)
        except TypeError:
            self._get = lambda: value

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self._get() is other._get() is not None


def _identify(value: object, on_death: Callable[[Any], None] | None = None) -> Hashable:
    if isinstance(value, _SCALARS):
        return type(value).__name__, value
    if isinstance(value, Wrapper):
        return type(value), *(_identify(inner, on_death) for inner in value.wrapped())
    if isinstance(value, types.MethodType):  # each access makes a new method object
        return _identify(value.__self__, on_death), _identify(value.__func__, on_death)
    return _Identity(value, on_death)


class FunctionCache(Generic[Value]):
    def __init__(self) -> None:
        self._entries: dict[Hashable, tuple[list[Hashable], Value]] = {}

    def get(self, functions: Sequence[object], rest: Hashable) -> Value | None:
        entry = self._entries.get((*map(_identify, functions), rest, _settings()))
        return entry[1] if entry is not None and entry[0] == snapshot(functions) else None

    def put(self, functions: Sequence[object], rest: Hashable, value: Value) -> None:
        """Call this after tracing, which may itself change what the functions read."""
        entries = self._entries
        keys: list[Hashable] = []

        def forget(_: object) -> None:
            if keys:
                entries.pop(keys.pop(), None)

        keys.append((*(_identify(f, forget) for f in functions), rest, _settings()))
        entries.pop(keys[0], None)
        for oldest in list(entries)[: 1 - MAX_ENTRIES]:
            entries.pop(oldest, None)
        entries[keys[0]] = snapshot(functions), value


def _settings() -> Hashable:
    """Those of JAX's settings that change what a function traces to."""
    promotion = config.jax_numpy_dtype_promotion, config.jax_numpy_rank_promotion
    mesh = jax.sharding.get_abstract_mesh()
    return config.jax_enable_x64, config.jax_default_matmul_precision, *promotion, mesh


def snapshot(roots: Sequence[object]) -> list[Hashable]:
    """A record of all that the roots can read, which differs if any of it has changed."""
    record: list[Hashable] = []
    waiting, seen = list(roots), set()
    for value in waiting:
        if isinstance(value, _SCALARS):
            record.append((type(value).__name__, value if value == value else None))
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            checksum = zlib.crc32(np.asarray(value).ravel("K").view(np.uint8).data)
            record.append((value.shape, value.dtype, checksum))
        elif isinstance(value, jax.Array | Unwatched):
            record.append(_Identity(value))
        elif id(value) not in seen and len(waiting) < MAX_WATCHED:
            seen.add(id(value))
            before = len(waiting)
            waiting.extend(islice(_contents(value), MAX_WATCHED))
            record.append(len(waiting) - before or _mark(value))
    return record


def _mark(value: object) -> Hashable:
    return type(value) if isinstance(value, list | tuple | dict | set) else _Identity(value)


def _contents(value: Any) -> Iterable[object]:
    if isinstance(value, list | tuple | set | frozenset):
        return value
    if isinstance(value, dict):
        return [*value, *value.values()]
    if isinstance(value, Wrapper):
        return value.wrapped()
    if isinstance(value, types.MethodType):
        return value.__self__, value.__func__
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.FunctionType):
        return _read_by(value)
    if isinstance(value, type):
        if _is_installed(value.__module__):
            return ()
        members = [v for name, v in vars(value).items() if name[:2] != "__" or name == "__call__"]
        return [*members, *value.__bases__]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    return () if isinstance(value, types.ModuleType | types.CodeType) else _attributes(value)


def _attributes(value: object) -> list[object]:
    """Of another library's objects, such as a logger, only data and functions are followed."""
    slots = getattr(type(value), "__slots__", ())
    found = [*getattr(value, "__dict__", {}).values(), *(getattr(value, s, None) for s in slots)]
    if not _is_installed(type(value).__module__) or isinstance(value, types.SimpleNamespace):
        return [type(value), *found]
    kinds = (*_SCALARS, np.ndarray, jax.Array, tuple, types.FunctionType)
    return [attribute for attribute in found if isinstance(attribute, kinds)]


def _read_by(function: types.FunctionType) -> list[object]:
    found: list[object] = [function.__code__, function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        try:
            found.append(cell.cell_contents)
        except ValueError:  # a variable that has no value yet
            found.append(None)
    if _is_installed(function.__globals__.get("__name__")):
        return found
    names = _names(function.__code__)
    found.extend(function.__globals__[name] for name in names if name in function.__globals__)
    modules = [
        m for m in found if isinstance(m, types.ModuleType) and not _is_installed(m.__name__)
    ]
    return found + [vars(module).get(name) for module in modules for name in names]


def _names(code: types.CodeType) -> tuple[str, ...]:
    inner = (
        _names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType)
    )
    return sum(inner, code.co_names)


@functools.cache
def _is_installed(module: str | None) -> bool:
    """Whether a module is part of Python or of a package, whose globals are taken as constants."""
    if module is None or module == "__main__":
        return False
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    built_in = module in sys.builtin_module_names or module.startswith("jaxopt_sqp.")
    return built_in or file.startswith(_INSTALLED)
