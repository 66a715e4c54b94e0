"""Rules that say what each entry of a linear primitive's result depends on.

Dependence is held as an array of set numbers, one for each entry, where each number names a set of
inputs (see `sets.py`). A rule takes the store of sets, the primitive's operands and its parameters,
and returns such an array for the result. If a rule raises `TooDense`, the result is assumed to
depend on all of the operands, as it is for a primitive without a rule.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxopt_sqp.traces.on_numpy import MOVES, chosen
from jaxopt_sqp.traces.patterns.sets import INDEPENDENT, SURELY_ZERO, Sets, TooDense

# A convolution is followed one tap of its kernel at a time, and only up to this many taps.
MAX_TAPS = 256


class Operand(NamedTuple):
    """What is known about one array in the trace."""

    sets: np.ndarray  # for each entry, the number of the set of inputs that it depends on
    known: np.ndarray | None = None  # its values, if they are the same for all x and args

    @property
    def varies(self) -> bool:
        """Whether any entry depends on an input."""
        return bool(self.sets.max(initial=SURELY_ZERO) > INDEPENDENT)


Rule = Callable[..., np.ndarray | list[np.ndarray]]


def _moved(name: str) -> Rule:
    """Return the rule for a primitive that only moves entries, and so moves their sets alike."""
    return lambda _, *operands, **params: MOVES[name](*(a.sets for a in operands), **params)


def _sum(sets: Sets, *terms: Operand, **_: object) -> np.ndarray:
    return sets.join(*(term.sets for term in terms))


def _product(sets: Sets, left: Operand, right: Operand, **_: object) -> np.ndarray:
    return np.where(
        np.minimum(left.sets, right.sets) == SURELY_ZERO, SURELY_ZERO, _sum(sets, left, right)
    )


def _quotient(sets: Sets, top: Operand, bottom: Operand, **_: object) -> np.ndarray:
    return np.where(top.sets == SURELY_ZERO, SURELY_ZERO, _sum(sets, top, bottom))


def _select(sets: Sets, which: Operand, *cases: Operand) -> np.ndarray:
    """Take the sets of the chosen cases if the choice is known, and otherwise unite all cases."""
    if which.known is None:
        return _sum(sets, *cases, *[which] * which.varies)
    return chosen(which.known, *(case.sets for case in cases))


def _total(sets: Sets, terms: Operand, *, axes: Sequence[int], **_: object) -> np.ndarray:
    return sets.mix(terms.sets, axes).squeeze(tuple(axes))


def _along(axes: Callable[..., Sequence[int]]) -> Rule:
    """Return the rule for a primitive that mixes entries only along some axes.

    `axes` finds those axes from the operand's rank and the parameters. The rule leaves them with a
    length of one, and its caller broadcasts the result.
    """
    return lambda sets, array, **params: sets.mix(array.sets, axes(array.sets.ndim, **params))


def _triangular_solve(sets: Sets, *system: Operand, left_side: bool, **_: object) -> np.ndarray:
    """Let each entry of a solution depend on its whole right-hand side and on the whole matrix."""
    matrix, right = (operand.sets for operand in system)
    rank = right.ndim
    mixed = sets.mix(right, [rank - 2 if left_side else rank - 1])
    return sets.join(mixed, np.maximum(sets.mix(matrix, [rank - 2, rank - 1]), INDEPENDENT))


# Indexing.


def _window(shape: Sequence[int], sizes: Sequence[int], starts: Sequence[Operand]) -> Any:
    """Return the slices of a dynamic window, and the axes along which its position is unknown.

    Along an axis whose start is not known, the slice is the whole axis.
    """
    firsts = [
        None if start.known is None else min(max(int(start.known), 0), side - size)
        for side, size, start in zip(shape, sizes, starts, strict=True)
    ]
    window = [slice(i, i if i is None else i + size) for i, size in zip(firsts, sizes, strict=True)]
    unknown = [axis for axis, i in enumerate(firsts) if i is None and sizes[axis] < shape[axis]]
    return tuple(window), unknown


def _dynamic_slice(sets: Sets, array: Operand, *starts: Operand, slice_sizes: Any) -> np.ndarray:
    window, unknown = _window(array.sets.shape, slice_sizes, starts)
    return sets.mix(array.sets[window], unknown)


def _dynamic_update(sets: Sets, array: Operand, update: Operand, *starts: Operand) -> np.ndarray:
    window, unknown = _window(array.sets.shape, update.sets.shape, starts)
    result = np.array(array.sets)
    result[window] = (
        sets.join(result[window], sets.mix(update.sets, unknown)) if unknown else update.sets
    )
    return result


def _gather(sets: Sets, array: Operand, indices: Operand, **params: Any) -> np.ndarray:
    """Gather the sets. If the indices are unknown, first unite the sets along the indexed axes."""
    axes, source, places = params["dimension_numbers"], array.sets, indices.known
    if places is None:
        mixed = np.maximum(sets.mix(source, axes.start_index_map), INDEPENDENT)
        source, places = np.broadcast_to(mixed, source.shape), np.zeros_like(indices.sets)
    return np.asarray(
        lax.gather(
            source, places, axes, params["slice_sizes"], mode=params["mode"], fill_value=INDEPENDENT
        )
    )


def _destinations(shape: Any, updates: Any, places: np.ndarray, params: Any) -> np.ndarray:
    """Return the flat position to which a scatter takes each update, or -1 for a dropped one."""
    axes = params["dimension_numbers"]
    single = {*axes.inserted_window_dims, *axes.operand_batching_dims}
    sides = (updates[axis] for axis in axes.update_window_dims)
    sizes = [1 if axis in single else next(sides) for axis in range(len(shape))]
    mode = "clip" if params["mode"] == lax.GatherScatterMode.CLIP else "fill"
    positions = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    backwards = lax.GatherDimensionNumbers(*axes)
    return np.ravel(lax.gather(positions, places, backwards, sizes, mode=mode, fill_value=-1))


def _scatter(overwrites: bool) -> Rule:
    """Return the rule for a scatter that either `overwrites` entries or adds to them."""

    def rule(sets: Sets, array: Operand, indices: Operand, updates: Operand, **params: Any) -> Any:
        shape, places = array.sets.shape, indices.known
        blind = np.zeros_like(indices.sets) if places is None else places
        targets = _destinations(shape, updates.sets.shape, blind, params)
        kept = targets >= 0
        added = sets.unite(targets[kept], updates.sets.ravel()[kept], math.prod(shape))
        added, before = added.reshape(shape), np.array(array.sets)
        if places is None:
            added = sets.mix(added, params["dimension_numbers"].scatter_dims_to_operand_dims)
        elif overwrites:
            before.flat[targets[kept]] = SURELY_ZERO
        return sets.join(before, added)

    return rule


# Products of arrays.


def _stacked(array: np.ndarray, batch: Sequence[int], summed: Sequence[int]) -> np.ndarray:
    """Reshape a factor of a `dot_general` to three axes: batch, free and summed."""
    free = [axis for axis in range(array.ndim) if axis not in (*batch, *summed)]
    shape = [math.prod(array.shape[axis] for axis in group) for group in (batch, free, summed)]
    return array.transpose([*batch, *free, *summed]).reshape(shape)


def _contract(sets: Sets, nonzero: Sequence[np.ndarray], rows: int, other: np.ndarray) -> Any:
    """Return the sets of the product of a stack of sparse matrices with a stack of arrays of sets.

    `nonzero` has the batch, row and column indices of the matrices' entries, and `rows` is the
    number of rows in each matrix. `other` is laid out by `_stacked`.
    """
    batch, row, inner = nonzero
    members, columns = other.shape[:2]
    sets.allow(len(row) * columns)
    owners = ((batch * rows + row) * columns)[:, None] + np.arange(columns)
    united = sets.unite(owners.ravel(), other[batch, :, inner].ravel(), members * rows * columns)
    return united.reshape(members, rows, columns)


def _dot(sets: Sets, first: Operand, second: Operand, *, dimension_numbers: Any, **_: Any) -> Any:
    """Follow a `dot_general` in which at most one factor depends on the inputs."""
    summed, batch = dimension_numbers
    left, right = map(_stacked, (first.sets, second.sets), batch, summed)
    if not (first.varies or second.varies):
        return np.matmul(left, right.mT, dtype=np.float32).clip(max=INDEPENDENT).astype(np.int32)
    if first.varies and second.varies:
        raise TooDense
    fixed, other = (right, left) if first.varies else (left, right)
    if fixed.all():
        result = sets.mix(other, [2]).mT.repeat(fixed.shape[1], axis=1)
    else:
        result = _contract(sets, np.nonzero(fixed), fixed.shape[1], other)
    return result.mT if first.varies else result


def _sparse_dot(sets: Sets, data: Operand, *rest: Operand, **params: Any) -> np.ndarray:
    """Follow a product by a `BCOO` or `BCSR` matrix of known indices, without batches or blocks."""
    *indices, dense = rest
    places = [operand.known for operand in indices if operand.known is not None]
    ((summed, dense_summed), (batch, _)), shape = (
        params["dimension_numbers"],
        params["lhs_spinfo"].shape,
    )
    if (
        len(places) < len(indices)
        or data.sets.ndim != 1
        or batch
        or (len(summed), len(shape)) != (1, 2)
    ):
        raise TooDense
    if len(places) == 1:
        pairs = places[0].T
    else:
        rows = np.searchsorted(places[1], np.arange(len(places[0])), side="right") - 1
        pairs = np.stack([rows, places[0]])
    if len(pairs) != 2:
        raise TooDense
    stored = (data.sets != SURELY_ZERO) & (pairs < np.array(shape)[:, None]).all(axis=0)
    inner, row = pairs[summed[0], stored], pairs[1 - summed[0], stored].astype(int)
    side, other = shape[1 - summed[0]], _stacked(dense.sets, (), dense_summed)
    result = _contract(sets, (np.zeros_like(row), row, inner), side, other)
    own = sets.unite(row, data.sets[stored], side)[None, :, None]
    return np.where(result == SURELY_ZERO, SURELY_ZERO, sets.join(result, own))


def _convolve(sets: Sets, image: Operand, kernel: Operand, **params: Any) -> np.ndarray:
    """Follow a convolution whose kernel does not depend on the inputs, one tap at a time.

    Convolving with a kernel that is one at a single tap and zero elsewhere only moves the image's
    set numbers. The result is the union over all taps.
    """
    taps = np.moveaxis(kernel.sets, outputs := params["dimension_numbers"].rhs_spec[0], -1)
    if kernel.varies or taps[..., 0].size > MAX_TAPS:
        raise TooDense
    params = params | {"precision": None, "preferred_element_type": None}
    result = np.array(SURELY_ZERO, np.int32)
    for tap in np.ndindex(taps.shape[:-1]):
        single = np.zeros_like(taps)
        single[tap] = taps[tap]
        moved = lax.conv_general_dilated_p.bind(
            image.sets, np.moveaxis(single, -1, outputs), **params
        )
        result = sets.join(result, np.asarray(moved))
    return result


def rule_for(name: str) -> Rule:
    """Return the rule for a primitive that `traces/table.py` lists for patterns.

    A primitive without a rule of its own is treated as an entrywise sum of its operands.
    """
    return _RULES.get(name, _sum)


_RULES: dict[str, Rule] = {
    **{name: _moved(name) for name in MOVES},
    **dict.fromkeys(
        ["optimization_barrier", "device_put"], lambda _, *arrays, **__: [a.sets for a in arrays]
    ),
    "mul": _product,
    "div": _quotient,
    "select_n": _select,
    "reduce_sum": _total,
    "cumsum": _along(lambda _, axis, **__: [axis]),
    "fft": _along(lambda rank, fft_lengths, **_: range(rank - len(fft_lengths), rank)),
    "triangular_solve": _triangular_solve,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "scatter": _scatter(overwrites=True),
    "scatter-add": _scatter(overwrites=False),
    "scatter-sub": _scatter(overwrites=False),
    "dot_general": _dot,
    "bcoo_dot_general": _sparse_dot,
    "bcsr_dot_general": _sparse_dot,
    "conv_general_dilated": _convolve,
}
