"""Warn of statements that are valid, but are probably not what the user has meant."""

import inspect
import warnings
from collections.abc import Hashable, Iterable
from types import FunctionType, ModuleType
from typing import Any

import jax
import numpy as np

from jaxopt_sqp.backend.arrays import PyTree, is_concrete
from jaxopt_sqp.problem.constraints import as_hard
from jaxopt_sqp.traces.indices import indices_out_of_range
from jaxopt_sqp.traces.walk import Traced


def warn(message: str) -> None:
    """Issue a warning that points at the nearest line outside this package and JAX."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("jaxopt_sqp", "jax"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def warn_of_wrapping(value: object) -> None:
    """Warn if JAX would change the integers of a NumPy array by narrowing them to 32 bits."""
    if not isinstance(value, np.ndarray | np.integer) or value.dtype.kind not in "iu":
        return
    narrow = np.iinfo(jax.dtypes.canonicalize_dtype(value.dtype))
    if narrow.dtype == value.dtype or not value.size:
        return
    for extreme in value.max(), value.min():
        if not narrow.min <= extreme <= narrow.max:
            return warn(
                f"`args` holds the integer {extreme}, which does not fit in JAX's {narrow.dtype}. "
                "A JAX function that reads it gets another number. Convert the data to floats, or "
                'call jax.config.update("jax_enable_x64", True).'
            )


def warn_of_tolerance(tol: Any, dtype: np.dtype) -> None:
    """Warn of a tolerance that only float64 could meet, in a solve that runs in float32."""
    if dtype.itemsize < 8 and is_concrete(tol) and tol < np.finfo(dtype).eps / 2:
        warn(
            f"`tol` is {tol:.0e}, but the solve runs in float32, which has about seven digits. For "
            'more, call jax.config.update("jax_enable_x64", True) before you make any array, and '
            "give a start in float64."
        )


def warn_of_indices(name: str, traced: Traced) -> None:
    """Warn if the function of this name reads an array at an index that it does not have."""
    if found := next(indices_out_of_range(traced), None):
        warn(
            f"The index {found[0]} in {name} is out of range for an axis of length {found[1]}. JAX "
            "reads the nearest entry instead. Check the length of the start, and that indices "
            "count from 0. If this is meant, clip the index yourself."
        )


def warn_of_pairs(bounds: tuple[PyTree, PyTree] | None, x: PyTree) -> None:
    """Warn if the bounds of two variables look like SciPy's pairs, one for each variable.

    With two variables both forms have the same shape. The warning is given if the start fits the
    bounds as pairs, while as `(lower, upper)` they exclude the start. If they are tuples, as
    SciPy's pairs usually are, it is also given if they fix a variable.
    """
    if bounds is None or not all(type(side) in (tuple, list) and len(side) == 2 for side in bounds):
        return
    leaves = jax.tree.leaves(x)
    if sum(leaf.size for leaf in leaves) != 2 or not is_concrete((bounds, x)):
        return
    if any(np.ndim(entry) for side in bounds for entry in side):
        return
    start, table = np.hstack([np.ravel(leaf) for leaf in leaves]), np.array(bounds, float)

    def fits(lower: np.ndarray, upper: np.ndarray) -> bool:
        return not ((start < lower) | (start > upper)).any()  # None has become NaN, and so passes

    fixes = (table[0] == table[1]).any() and table[0, 1] != table[1, 0]
    if fits(*table.T) and ((fixes and type(bounds[0]) is tuple) or not fits(*table)):
        warn(
            f"`bounds` is read as (lower, upper), so the first variable is between {bounds[0][0]} "
            f"and {bounds[1][0]}, and the second between {bounds[0][1]} and {bounds[1][1]}. If you "
            "meant a pair for each variable, as in SciPy, pass tuple(zip(*bounds)). If not, write "
            "the two bounds as arrays to silence this warning."
        )


def warn_of_late_binding(constraints: Iterable[tuple[str, Any]]) -> None:
    """Warn of named constraints that a loop has made from what is really the same function.

    In `[le(lambda x: x[k], 1) for k in range(3)]`, every function reads `k` when it is called, and
    so gets its last value. Soft limits with different prices may well share their function.
    """
    seen: dict[Hashable, tuple[str, FunctionType]] = {}
    for name, limit in constraints:
        constraint, price = as_hard(limit), str(getattr(limit, "price", None))
        function = constraint.function
        if not isinstance(function, FunctionType):
            continue
        defaults = *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()
        sides = constraint.low is None, constraint.high is None
        parts = function.__code__, *(function.__closure__ or ()), *defaults
        first, earlier = seen.setdefault((*sides, price, *map(id, parts)), (name, function))
        if earlier is not function and _reads_data(function):
            return warn(
                f"The constraints `{first}` and `{name}` compute the same values. A function that "
                "is made in a loop reads the loop's variable only when it is called, after the "
                "loop has ended. Bind the variable at once, as in `lambda x, k=k: x[k]`, or with "
                "`functools.partial`."
            )


def _reads_data(function: FunctionType) -> bool:
    """Return whether it reads an outer variable, which might be that of a loop."""
    names = function.__code__.co_names
    values = (function.__globals__[name] for name in names if name in function.__globals__)
    return bool(function.__closure__) or not all(isinstance(a, ModuleType) for a in values)
