"""Name the entries of a pytree in the user's own words, such as `stress[2]` or `x['span']`."""

from collections.abc import Iterable, Sequence
from typing import SupportsFloat

import jax
import numpy as np

from jaxopt_sqp.backend.arrays import PyTree
from jaxopt_sqp.backend.host import is_key

# A list of names in a sentence stops after this many, and counts the others.
MAX_LISTED = 5


def path_name(root: str, path: jax.tree_util.KeyPath) -> str:
    """Return the name of a leaf: `disk` in a dict of constraints, or else one like `x['a']`."""
    if root == "constraints" and path and isinstance(getattr(path[0], "key", None), str):
        return str(path[0].key) + jax.tree_util.keystr(path[1:])
    return root + jax.tree_util.keystr(path)


class Entries:
    """The numbers in a pytree of concrete arrays, in the order of the solver's flat vector.

    A name is made only when it is asked for, since there may be millions of entries.
    """

    def __init__(self, root: str, tree: PyTree) -> None:
        found = jax.tree_util.tree_leaves_with_path(tree)
        # The leaves that are arrays, each with its name.
        self.leaves = [
            (path_name(root, path), np.asarray(a)) for path, a in found if _is_numeric(a)
        ]
        self.values = np.concatenate([np.zeros(0), *(leaf.ravel() for _, leaf in self.leaves)])
        self._starts = np.cumsum([0, *(leaf.size for _, leaf in self.leaves)])

    def __len__(self) -> int:
        return len(self.values)

    def name(self, index: int) -> str:
        """Return the name of the entry at this place in the flat vector."""
        place = int(np.searchsorted(self._starts, index, side="right")) - 1
        name, leaf = self.leaves[place]
        position = np.unravel_index(index - self._starts[place], leaf.shape)
        return name + (str(list(map(int, position))) if leaf.ndim else "")

    def marked(self, marks: np.ndarray) -> str:
        """List the marked entries for a sentence. A leaf that is marked in full is named once."""
        names, count = list[str](), 0
        for (name, leaf), start in zip(self.leaves, self._starts, strict=False):
            own = start + np.flatnonzero(marks[start : start + leaf.size])
            whole = 0 < len(own) == leaf.size
            names += [name] if whole else map(self.name, own[:MAX_LISTED])
            count += 1 if whole else len(own)
        return listed(names, count)


def _is_numeric(leaf: object) -> bool:
    return hasattr(leaf, "dtype") and not (isinstance(leaf, jax.Array) and is_key(leaf))


def listed(names: Sequence[str], count: int | None = None) -> str:
    """Join the first few of `count` names, as in "a, b and c"."""
    shown, count = list(names[:MAX_LISTED]), len(names) if count is None else count
    if count > len(shown):
        shown.append(f"{count - len(shown)} more")
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def number(value: SupportsFloat, digits: int = 6) -> str:
    """Format a number for a table. Adding zero removes the sign of a negative zero."""
    return f"{float(value) + 0:.{digits}g}"


def brief(array: np.ndarray, most: int = 8) -> str:
    """Format an array on one line. Above `most` entries, only the ends and the shape are shown."""

    def joined(values: Iterable[float]) -> str:
        return " ".join(map(number, values))

    flat = array.ravel()
    if not array.ndim:
        return joined(flat)
    text = joined(flat) if len(flat) <= most else f"{joined(flat[:2])} ... {joined(flat[-2:])}"
    return f"[{text}]" + f" of shape {array.shape}" * (len(flat) > most or array.ndim > 1)
