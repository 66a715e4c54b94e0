"""Make methods and their parts into pytrees, whose leaves are their numeric settings.

A *part* is an object that a method is assembled from, such as a Hessian model or an acceptance
rule. An attribute that holds floats, arrays or other parts is a *child* of the pytree. Its numbers
are traced, so they can be batched or changed without a new compilation. Every other attribute is
*static*, and is part of the key under which a compiled program is cached.
"""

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

# The attribute in which a rebuilt object keeps the names of its children. JAX may rebuild it with
# placeholders as leaves, so its values no longer show which attributes are children.
_CHILDREN = "_child_names"
# The subclasses of `Settings` that have been through registration as pytrees.
_registered: WeakSet[type] = WeakSet()


class Settings:
    """The base class of methods and parts, which registers each subclass as a pytree.

    Floats, arrays and inner parts are children of the pytree. Everything else, such as an integer
    that gives a shape, is static.
    """

    # The names of integer settings that are leaves too.
    _counts: ClassVar[tuple[str, ...]] = ()

    def __new__(cls, *_: object, **__: object) -> Self:
        # A class is registered only when its first instance is made, so that a user's own decorator
        # can register it instead.
        if cls not in _registered:
            _registered.add(cls)
            with suppress(ValueError):
                jax.tree_util.register_pytree_with_keys(cls, _flatten, partial(_unflatten, cls))
        return super().__new__(cls)

    def _is_leaf(self, value: object) -> bool:
        """Return whether a value inside an attribute is to be traced."""
        if isinstance(value, np.ndarray):
            return value.dtype.kind in "fc"
        return isinstance(value, float | np.floating | jax.Array)

    def _is_valid(self) -> Array | bool:
        """Return whether this object's own numbers, apart from those of its parts, are in range."""
        return True

    def _require(self, requirement: str) -> None:
        """Raise a `ValueError` that states the `requirement` if `_is_valid` is false.

        Traced numbers cannot be checked here. If they are out of range, the solve ends with the
        status `INVALID_INPUT` instead.
        """
        if is_concrete(valid := self._is_valid()) and not np.all(valid):
            raise ValueError(f"{requirement}, but got {self}.")

    def _inner(self) -> Iterator["Settings"]:
        """Return the methods and parts that this object holds directly."""
        leaves = jax.tree.leaves(list(_attributes(self).values()), is_leaf=_is_settings)
        return filter(_is_settings, leaves)

    def _nested(self) -> Iterator["Settings"]:
        """Yield this object, and then all methods and parts within it at any depth."""
        yield self
        for part in self._inner():
            yield from part._nested()

    def _static(self) -> Any:
        """Return a key that is equal for two objects that differ only in their leaves' values."""
        return tuple(_flatten(part)[1].key for part in self._nested())

    def _digest(self, *more: object) -> int:
        """Return an integer hash of `_static` and `more`, by which a state can name its method.

        The hash is the same in every process, unless some attribute is known only by its identity.
        """
        return digest_of(key := (self._static(), *more)) or hash(key)

    def _call(self, name: str, *args: PyTree, mapped: Callable[..., Any] | None = None) -> PyTree:
        """Call this object's Python method `name` from the solver's code.

        `mapped` is an optional transformation, such as `vmap`, that is first applied to the method.
        The library's own methods work on both NumPy and JAX arrays, so they are called directly. A
        user's method is JAX code, so it goes through `call_routine`, which compiles it if the
        solver is running on NumPy.
        """

        def call(part: Settings, *args: PyTree) -> PyTree:
            return (mapped or (lambda method: method))(getattr(part, name))(*args)

        if _is_ours(getattr(self, name)):
            return call(self, *args)
        return call_routine((name, mapped), call, self, *args)


def in_dtype(settings: Settings, x: PyTree) -> tuple[PyTreeDef, list[Any]]:
    """Flatten a method or part, and return its structure and its leaves with floats in x's dtype.

    It raises a `ValueError` if a float setting of a built-in class was given as an array of several
    numbers.
    """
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
    """The static data of a flattened `Settings`: its children's names and its other attributes.

    Two of these are compared by the values that the attributes had at the time of flattening. The
    attributes of a user's classes count too, so changing one of those does not reuse an old
    program.
    """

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
    """Return whether a class or function comes from this library or `typing`, and not a user."""
    return getattr(thing, "__module__", "").partition(".")[0] in ("jaxopt_sqp", "typing")


def _attributes(settings: Settings) -> dict[str, Any]:
    """Return the object's own attributes by name, without the private list of its children."""
    return {name: a for name, a in attributes_of(settings).items() if name != _CHILDREN}


def _floats_of(kind: type) -> list[str]:
    """Return the names of the dataclass fields that are annotated as floats."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return [field.name for field in fields if field.type in (float, float | None, "float")]


def _flatten(settings: Settings) -> tuple[list[tuple[GetAttrKey, Any]], _Static]:
    """Split an object into its children, each with its key, and its static data."""
    found, names = _attributes(settings), vars(settings).get(_CHILDREN)
    if names is None:
        # A float setting may have been given as an integer, and must still become a leaf.
        for name in _floats_of(type(settings)):
            value: Any = found.get(name)
            if is_array(value) and is_concrete(value) and not np.ndim(value):
                found[name] = float(value) if settings._is_leaf(1.0) else value
        names = tuple(name for name, value in found.items() if _is_child(settings, name, value))
    children = [(GetAttrKey(name), found.pop(name)) for name in names]
    return children, _Static(settings, names, found)


def _is_child(owner: Settings, name: str, value: object) -> bool:
    """Return whether an attribute is a child of the pytree.

    A child holds only numbers, arrays and parts. At least one of those must be a part or a value to
    be traced, unless the attribute is named in `_counts`.
    """
    leaves = jax.tree.leaves(value, is_leaf=_is_settings)
    traceable = all(is_array(leaf) or _is_settings(leaf) for leaf in leaves)
    wanted = any(_is_settings(leaf) or owner._is_leaf(leaf) for leaf in leaves)
    return traceable and (wanted or name in owner._counts)


def _unflatten(kind: type[Settings], static: _Static, children: Any) -> Any:
    """Rebuild an object without its constructor, whose checks JAX's placeholders would fail."""
    settings, given = object.__new__(kind), dict(zip(static.children, children, strict=True))
    for name, value in (static.others | given | {_CHILDREN: static.children}).items():
        object.__setattr__(settings, name, value)
    return settings
