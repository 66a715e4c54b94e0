"""A wrapper that lets users' functions and other objects be the static part of a pytree."""

import types
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class ByIdentity:
    """A hashable wrapper for any object, which equals another only if both hold the same object.

    There are two exceptions. Strings are compared by value, and bound methods by the identities of
    their instance and their function.
    """

    value: Any

    def _key(self) -> Hashable:
        if isinstance(self.value, types.MethodType):  # each access makes a new method object
            return id(self.value.__self__), id(self.value.__func__)
        return self.value if isinstance(self.value, str) else id(self.value)

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and self._key() == other._key()
