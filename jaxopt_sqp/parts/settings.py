"""Methods and their parts as pytrees, whose leaves are their numeric settings."""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, ClassVar, Self
from weakref import WeakSet

import jax
import numpy as np
from jax import Array
from jax.tree_util import GetAttrKey, PyTreeDef

from jaxopt_sqp.backend.arrays import PyTree, is_concrete
from jaxopt_sqp.problem.inputs import is_array
from jaxopt_sqp.traces.keys import attributes_of, digest_of, key_of_values
from jaxopt_sqp.traces.routines import call_routine

# An object that JAX has rebuilt may hold placeholders, so it keeps the names of its children here.
_CHILDREN = "_child_names"
_registered: WeakSet[type] = WeakSet()


class Settings:
    """The base of methods and parts.

    Their floats, their arrays and the parts inside them are children of the pytree. All else, such
    as an integer that gives a shape, is static.
    """

    # The names of integer settings that are leaves too.
    _counts: ClassVar[tuple[str, ...]] = ()

    def __new__(cls, *_: object, **__: object) -> Self:
        # A class is registered late, so that a user's own decorator can register it instead.
        if cls not in _registered:
            _registered.add(cls)
            with suppress(ValueError):
                jax.tree_util.register_pytree_with_keys(cls, _flatten, partial(_unflatten, cls))
        return super().__new__(cls)

    def _is_leaf(self, value: object) -> bool:
        """Whether a value inside an attribute is to be traced."""
        if isinstance(value, np.ndarray):
            return value.dtype.kind in "fc"
        return isinstance(value, float | np.floating | jax.Array)

    def _is_valid(self) -> Array | bool:
        """Whether its own numbers are within their ranges."""
        return True

    def _require(self, requirement: str) -> None:
        """Raise if numbers are out of range. If they are traced, the solve gets a status later."""
        if is_concrete(valid := self._is_valid()) and not np.all(valid):
            raise ValueError(f"{requirement}, but got {self}.")

    def _inner(self) -> Iterator["Settings"]:
        """The methods and parts that it holds."""
        leaves = jax.tree.leaves(list(_attributes(self).values()), is_leaf=_is_settings)
        return filter(_is_settings, leaves)

    def _nested(self) -> Iterator["Settings"]:
        """Itself, and all methods and parts within it."""
        yield self
        for part in self._inner():
            yield from part._nested()

    def _static(self) -> Any:
        """Equal for settings that differ only in their leaves."""
        return tuple(_flatten(part)[1].key for part in self._nested())

    def _digest(self, *more: object) -> int:
        """A number that stands for `_static` and for `more`, and that a state can hold."""
        return digest_of(key := (self._static(), *more)) or hash(key)

    def _call(self, name: str, *args: PyTree, mapped: Callable[..., Any] | None = None) -> PyTree:
        """Call one of its methods from the solver, through a transformation if that is `mapped`.

        Ours also run on NumPy, whereas a user's own is JAX code.
        """

        def call(part: Settings, *args: PyTree) -> PyTree:
            return (mapped or (lambda method: method))(getattr(part, name))(*args)

        if _is_ours(getattr(self, name)):
            return call(self, *args)
        return call_routine((name, mapped), call, self, *args)


def in_dtype(settings: Settings, x: PyTree) -> tuple[PyTreeDef, list[Any]]:
    """The structure and the leaves, with floats in the dtype of the variables x."""
    dtype = jax.tree.leaves(x)[0].dtype
    for part in filter(lambda part: _is_ours(type(part)), settings._nested()):
        for name, value in _attributes(part).items():
            if name in _floats_of(type(part)) and np.ndim(value):
                raise ValueError(
                    f"`{name}` must be one number, but has shape {np.shape(value)}. To try several "
                    "values, map the solve over them with `jax.vmap`."
                )

    def cast(leaf: Any) -> Any:
        if not jax.dtypes.issubdtype(jax.dtypes.result_type(leaf), np.floating):
            return leaf
        return leaf.astype(dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype)

    leaves, structure = jax.tree.flatten(settings)
    return structure, list(map(cast, leaves))


class _Static:
    """The static attributes, which are compared by the values that they had when it was made."""

    def __init__(self, owner: Settings, children: tuple[str, ...], others: dict[str, Any]) -> None:
        self.children, self.others = children, others
        users = (kind for kind in type(owner).__mro__[-2::-1] if not _is_ours(kind))
        self.key = type(owner), children, key_of_values(attributes_of(*users) | others)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self.key == other.key

    def __repr__(self) -> str:
        return repr(self.others)


def _is_settings(value: object) -> bool:
    return isinstance(value, Settings)


def _is_ours(thing: object) -> bool:
    return getattr(thing, "__module__", "").partition(".")[0] in ("jaxopt_sqp", "typing")


def _attributes(settings: Settings) -> dict[str, Any]:
    return {name: a for name, a in attributes_of(settings).items() if name != _CHILDREN}


def _floats_of(kind: type) -> list[str]:
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return [field.name for field in fields if field.type in (float, float | None, "float")]


def _flatten(settings: Settings) -> tuple[list[tuple[GetAttrKey, Any]], _Static]:
    found, names = _attributes(settings), vars(settings).get(_CHILDREN)
    if names is None:
        for name in _floats_of(type(settings)):  # which may have been given as integers
            value: Any = found.get(name)
            if is_array(value) and is_concrete(value) and not np.ndim(value):
                found[name] = float(value) if settings._is_leaf(1.0) else value
        names = tuple(name for name, value in found.items() if _is_child(settings, name, value))
    children = [(GetAttrKey(name), found.pop(name)) for name in names]
    return children, _Static(settings, names, found)


def _is_child(owner: Settings, name: str, value: object) -> bool:
    leaves = jax.tree.leaves(value, is_leaf=_is_settings)
    traceable = all(is_array(leaf) or _is_settings(leaf) for leaf in leaves)
    wanted = any(_is_settings(leaf) or owner._is_leaf(leaf) for leaf in leaves)
    return traceable and (wanted or name in owner._counts)


def _unflatten(kind: type[Settings], static: _Static, children: Any) -> Any:
    """Without the checks of the constructor, which placeholders would fail."""
    settings, given = object.__new__(kind), dict(zip(static.children, children, strict=True))
    for name, value in (static.others | given | {_CHILDREN: static.children}).items():
        object.__setattr__(settings, name, value)
    return settings
