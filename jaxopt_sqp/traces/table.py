"""The table of which primitives each shortcut understands, and with which parameters and dtypes.

A *shortcut* replaces JAX's own way of doing something by a faster one. It asks `understands` before
it applies a rule of its own to an equation, and leaves all other equations to JAX.
tests/test_shortcuts.py takes every row of the table through every shortcut that the row names.

A *kernel* is one native function for the CPU, which XLA makes of a call that carries a special tag.
A *tape* is a list of scalar instructions that runs without being compiled. *Lanes* are the layout
of a batch in which its members lie along the last axis.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from enum import IntFlag
from typing import NamedTuple

import jax
import numpy as np

from jaxopt_sqp.backend.unstable import JAX_PRIMITIVES, Jaxpr, JaxprEqn
from jaxopt_sqp.traces.walk import is_numeric, type_of, types_in, with_inner


class Shortcut(IntFlag):
    """The shortcuts that can handle a primitive. Each comment says what holds for the primitive."""

    ROLLING = 1  # `rolling.py` may run several uses of it as one, under `vmap`
    DEGREE = 2  # `degree.py` can follow the degree of a polynomial through it
    PATTERN = 4  # `patterns/` has a rule for what each entry of its result depends on
    NUMPY = 8  # `on_numpy.py` can compute it with NumPy
    TAPE = 16  # `tape/` can break it into operations on single numbers
    KERNEL = 32  # XLA can compile it as part of a kernel
    LOOP = 64  # `kernel/` can rewrite it in a way that suits a kernel better, such as a loop
    LANES = 128  # `lanes/` has a rule to run it with the batch as the last axis


class Trait(IntFlag):
    """Properties of a primitive that the shortcuts ask about. They share a mask with `Shortcut`."""

    ENTRYWISE = 256  # it acts on each entry separately
    MOVE = 512  # it moves entries to places that its parameters fix
    VIEW = 1024  # it only gives another view of its operand, so XLA computes nothing for it
    REDUCTION = 2048  # it reduces an array along some axes
    CALL = 4096  # it calls an inner jaxpr once
    FLOW = 8192  # it is a loop or a branch
    CHEAP = 16384  # XLA computes it again inside each operation that uses its result
    KINK = 32768  # its derivative can jump
    PLAIN = 65536  # it has derivatives of every order, in both forward and reverse mode


ROLLING, DEGREE, PATTERN, NUMPY, TAPE, KERNEL, LOOP, LANES = map(int, Shortcut)
ENTRYWISE, MOVE, VIEW, REDUCTION, CALL, FLOW, CHEAP, KINK, PLAIN = map(int, Trait)


# The name of the `jit` call that `as_whole` makes.
_WHOLE = "jaxopt_sqp_whole"
# The name of the primitive for a call that stays out of compiled code (see `deferred.py`).
DEFERRED = "jaxopt_sqp_deferred"
# The name of the primitive that runs a tape.
TAPED = "jaxopt_sqp_tape"


class Row(NamedTuple):
    """What the table says about one primitive."""

    flags: int  # its shortcuts and its traits, as a bit mask
    # The names of the parameters that our rules know, separated by spaces, or * for all. The row
    # applies to an equation only if all its other parameters are None.
    parameters: str = ""
    # Further conditions on an equation, each under a mask of the shortcuts that require it.
    only: Mapping[int, Callable[[JaxprEqn], bool]] = {}


def as_whole(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Wrap a function in a call that the shortcuts for kernels and lanes do not look into.

    They do not look into the derivatives of that call either.
    """

    def call(*args: object) -> jax.Array:
        return function(*args)

    call.__name__ = _WHOLE
    return jax.jit(call)


def _is_open(equation: JaxprEqn) -> bool:
    """Return whether shortcuts may look into an equation, which `as_whole` forbids."""
    return equation.params.get("name") != _WHOLE


def _of_kinds(kinds: str) -> Callable[[JaxprEqn], bool]:
    """Return a test that all operands and results share one dtype, of one of these NumPy kinds."""

    def holds(equation: JaxprEqn) -> bool:
        dtype, *others = {kind.dtype for kind in types_in(equation)}
        return not others and dtype.kind in kinds

    return holds


def _from_floats(equation: JaxprEqn) -> bool:
    """Return whether the first operand of an equation is a float or a boolean.

    A tape holds an integer as a float, which is good enough for choosing between values but not for
    integer arithmetic.
    """
    return type_of(equation.invars[0]).dtype.kind in "fb"


def _sets(scatter: JaxprEqn) -> bool:
    """Return whether a scatter simply sets entries, since `.at[].apply(f)` is a scatter too."""
    return scatter.params["update_jaxpr"] is None


def _has_plain_windows(scatter: JaxprEqn) -> bool:
    """Return whether a scatter has no batching dimensions in its operand."""
    return not scatter.params["dimension_numbers"].operand_batching_dims


def _fills_with_nan(gather: JaxprEqn) -> bool:
    """Return whether a gather has a float result, and NaN or the default as its fill value."""
    filler = gather.params["fill_value"]
    return type_of(gather.outvars[0]).dtype.kind == "f" and (filler is None or np.isnan(filler))


def _keeps_floats(conversion: JaxprEqn) -> bool:
    """Return whether a conversion is anything but one from floats to integers.

    NumPy and XLA give different results for a float that no integer can hold.
    """
    before, after = (kind.dtype.kind for kind in types_in(conversion))
    return before != "f" or after in "fb"


_FLOATS = _of_kinds("f")
_FUNCTION = ROLLING | TAPE | KERNEL | LANES | ENTRYWISE | PLAIN
_OPERATOR = _FUNCTION | NUMPY | CHEAP
_LINEAR = DEGREE | PATTERN
_MOVE = ROLLING | _LINEAR | NUMPY | TAPE | KERNEL | LANES | MOVE | PLAIN
_REDUCTION = ROLLING | KERNEL | LANES | REDUCTION | PLAIN
_INDEXING = ROLLING | _LINEAR | TAPE | LANES | PLAIN
_CALL = ROLLING | PATTERN | KERNEL | LANES | CALL
# The condition for a primitive that also accepts integers, which a tape must leave to JAX.
_COUNTS = {TAPE: _from_floats}
_SCATTER = "dimension_numbers indices_are_sorted mode unique_indices update_consts update_jaxpr"

# Each key lists the names of the primitives that share a row.
_ROWS = {
    # Primitives that act entry by entry.
    """acos acosh asin asinh atan atan2 atanh cbrt ceil cos cosh erf erfc exp exp2 expm1 floor log
    log1p log2 logistic one_minus_square rem rsqrt sin sinh sqrt tan tanh""": Row(
        _FUNCTION, only=_COUNTS
    ),
    "stop_gradient": Row(_FUNCTION | PATTERN),
    "digamma erf_inv le_to lgamma lt_to": Row(ROLLING),
    "round": Row(_FUNCTION, "rounding_method"),
    "is_finite sign": Row(_FUNCTION | CHEAP, only=_COUNTS),
    "abs clamp": Row(_FUNCTION | CHEAP | KINK, only=_COUNTS),
    "max min": Row(_OPERATOR | KINK, only=_COUNTS),
    "and eq ge gt le lt ne not or": Row(_OPERATOR, only=_COUNTS),
    "xor": Row(_FUNCTION | CHEAP, only=_COUNTS),
    "add mul neg sub": Row(_OPERATOR | _LINEAR, only=_COUNTS),
    "add_any": Row(_FUNCTION | _LINEAR | CHEAP),
    "div": Row(_FUNCTION | _LINEAR, only={TAPE: _FLOATS, PATTERN: _of_kinds("fc")}),
    "pow": Row(_FUNCTION | DEGREE),
    "square": Row(_FUNCTION | DEGREE | CHEAP, only=_COUNTS),
    "integer_pow": Row(_FUNCTION | DEGREE | CHEAP, "y", _COUNTS),
    "select_n": Row(_OPERATOR | _LINEAR | KINK),
    "copy": Row(_FUNCTION | _LINEAR | VIEW),
    "convert_element_type": Row(
        _OPERATOR | _LINEAR, "new_dtype sharding weak_type", {NUMPY: _keeps_floats}
    ),
    "bitcast_convert_type": Row(KERNEL | PLAIN, "new_dtype"),
    "complex conj imag real": Row(ROLLING | PATTERN | ENTRYWISE | PLAIN, "input_dtype"),
    "name reduce_precision reshard sharding_constraint": Row(PATTERN | ENTRYWISE, "*"),
    "device_put": Row(PATTERN, "*"),
    "optimization_barrier": Row(PATTERN | KERNEL | LOOP | LANES | PLAIN),
    # Primitives that only move entries.
    "broadcast_in_dim": Row(_MOVE | VIEW, "broadcast_dimensions shape sharding"),
    "reshape": Row(
        _MOVE | VIEW,
        "dimensions new_sizes sharding",
        {LANES: lambda reshape: reshape.params["dimensions"] is None},
    ),
    "slice": Row(_MOVE | VIEW, "limit_indices start_indices strides"),
    "squeeze": Row(_MOVE | VIEW, "dimensions"),
    "concatenate": Row(_MOVE | CHEAP, "dimension"),
    "pad": Row(_MOVE | CHEAP, "padding_config"),
    "stack": Row(_MOVE | CHEAP, "axis"),
    "transpose": Row(_MOVE | CHEAP, "permutation"),
    "rev": Row(_MOVE, "dimensions"),
    "split": Row(_MOVE, "axis sizes"),
    "unstack": Row(_MOVE, "axis"),
    "tile": Row(_MOVE & ~LANES, "reps"),
    "iota": Row(ROLLING | NUMPY | KERNEL | PLAIN, "dimension dtype shape sharding"),
    # Indexing.
    "dynamic_slice": Row(_INDEXING | KERNEL | CHEAP, "slice_sizes"),
    "dynamic_update_slice": Row(_INDEXING | KERNEL),
    "gather": Row(
        _INDEXING | KERNEL | CHEAP,
        "dimension_numbers fill_value indices_are_sorted mode slice_sizes unique_indices",
        {TAPE: _fills_with_nan},
    ),
    "scatter": Row(
        _INDEXING & ~PLAIN | LOOP,
        _SCATTER,
        {_LINEAR | TAPE | LOOP: _sets, LOOP: _has_plain_windows},
    ),
    "scatter-add": Row(_INDEXING | LOOP, _SCATTER, {LOOP: _has_plain_windows}),
    "scatter-sub": Row(ROLLING | PATTERN, _SCATTER),
    # Reductions and products.
    "reduce_sum": Row(_REDUCTION | _LINEAR | TAPE, "axes out_sharding", {TAPE: _FLOATS}),
    "reduce_prod": Row(_REDUCTION, "axes"),
    "reduce_max reduce_min": Row(_REDUCTION | KINK, "axes out_sharding"),
    "reduce_and reduce_or": Row(_REDUCTION, "axes"),
    "argmax argmin": Row(_REDUCTION, "axes index_dtype"),
    # XLA hands no reduction with several results to a library, so a kernel can hold one.
    "reduce": Row(KERNEL, "*", {KERNEL: lambda reduction: len(reduction.outvars) > 1}),
    "cumsum": Row(ROLLING | _LINEAR | LOOP | LANES | PLAIN, "axis reverse"),
    "dot_general": Row(
        ROLLING | _LINEAR | TAPE | KERNEL | LOOP | LANES | PLAIN,
        "dimension_numbers out_sharding precision preferred_element_type",
        {TAPE | LOOP: _FLOATS, LANES: _of_kinds("fci")},
    ),
    "bcoo_dot_general bcsr_dot_general": Row(
        _LINEAR, "dimension_numbers lhs_spinfo preferred_element_type"
    ),
    "conv_general_dilated": Row(ROLLING | PATTERN, "*"),
    "fft": Row(ROLLING | PATTERN | PLAIN, "fft_lengths fft_type"),
    "triangular_solve": Row(ROLLING | PATTERN, "*"),
    "custom_linear_solve": Row(PATTERN, "const_lengths jaxprs"),
    "eig eigh svd": Row(KINK, "*"),  # a kink is where two eigenvalues or singular values meet
    """cummax cummin reduce_window_max reduce_window_min scatter-max scatter-min""": Row(KINK, "*"),
    "sort top_k": Row(ROLLING | KINK, "*"),
    # Calls, loops and branches. A call computes what its body does, whatever its other parameters.
    "jit": Row(_CALL | DEGREE | TAPE | PLAIN, "*", {KERNEL | LANES: _is_open}),
    "custom_jvp_call": Row(_CALL | TAPE, "*"),
    "custom_vjp_call": Row(_CALL, "*"),
    "remat2": Row(PATTERN | CALL, "*"),
    "cond": Row(PATTERN | KERNEL | LOOP | LANES | FLOW | PLAIN, "branches"),
    "while": Row(
        PATTERN | KERNEL | LANES | FLOW, "body_jaxpr body_nconsts cond_jaxpr cond_nconsts"
    ),
    "scan": Row(
        ROLLING | PATTERN | TAPE | KERNEL | LANES | FLOW | PLAIN,
        "ft_in ft_out jaxpr length num_carry num_consts reverse unroll",
    ),
    # This library's own primitives.
    "jaxopt_sqp_kernel": Row(KERNEL, "*"),
    TAPED: Row(PATTERN | LOOP | PLAIN, "*"),
    DEFERRED: Row(KINK, "*"),  # a solve, whose active set may change
    "jaxopt_sqp_sparse_solve jaxopt_sqp_either": Row(
        LOOP, "*", {LOOP: lambda own: own.params["in_kernel"] is not None}
    ),
}
TABLE = {name: row for names, row in _ROWS.items() for name in names.split()}
_PARAMETERS = {name: frozenset(row.parameters.split()) for name, row in TABLE.items()}

_COMMON = frozenset(map(np.dtype, ("bool", "int32", "int64", "uint32", "float32", "float64")))
# These shortcuts handle only the dtypes in `_COMMON`. The others handle all of NumPy's dtypes.
_PARTICULAR = NUMPY | TAPE | KERNEL | LOOP
# These shortcuts accept a call, a loop or a branch even if it passes on values that NumPy cannot
# hold, such as random keys.
_HANDED_ON = PATTERN | LANES


def is_jaxs(equation: JaxprEqn) -> bool:
    """Return whether an equation's primitive is a public one of JAX's. A callback's is not."""
    return JAX_PRIMITIVES.get(equation.primitive.name) is equation.primitive


def has(trait: int, equation: JaxprEqn) -> bool:
    """Return whether an equation's row has any of the flags in `trait`, and applies to it.

    A row does not apply if the equation sets a parameter that the row does not know, or if its
    primitive only shares its name with one of JAX's.
    """
    name = equation.primitive.name
    if name not in TABLE or not TABLE[name].flags & trait:
        return False
    known, given = _PARAMETERS[name], equation.params
    usual = "*" in known or all(given[other] is None for other in given.keys() - known)
    return usual and (is_jaxs(equation) or name not in JAX_PRIMITIVES)


def understands(shortcut: int, equation: JaxprEqn) -> bool:
    """Return whether a shortcut may apply its own rule to an equation.

    Beyond what `has` checks, this tests the dtypes and the row's further conditions. It says
    nothing about the equations inside a call, a loop or a branch.
    """
    if not has(shortcut, equation):
        return False
    row, types = TABLE[equation.primitive.name], types_in(equation)
    if not (shortcut & _HANDED_ON and row.flags & (CALL | FLOW)):
        if not all(map(is_numeric, types)):
            return False
        if shortcut & _PARTICULAR and not all(kind.dtype in _COMMON for kind in types):
            return False
    return all(holds(equation) for shortcuts, holds in row.only.items() if shortcuts & shortcut)


def with_bodies(shortcut: int, equation: JaxprEqn, change: Callable[[Jaxpr], Jaxpr]) -> JaxprEqn:
    """Apply `change` to the bodies of a call, a loop or a branch that the shortcut may enter.

    Any other equation is returned as it is.
    """
    known = has(shortcut, equation) and has(CALL | FLOW, equation) and _is_open(equation)
    return with_inner(equation, change) if known else equation


class ShortcutWarning(RuntimeWarning):
    """A warning that a shortcut has gone wrong, which is the library's fault and costs time."""


def warn(what: str) -> None:
    """Issue a `ShortcutWarning` that says what went wrong."""
    warnings.warn(f"{what} This is a fault in jaxopt_sqp.", ShortcutWarning, stacklevel=2)


@contextmanager
def optional(name: str) -> Iterator[None]:
    """Turn an error in the block into a warning, so that the caller can go on without a shortcut.

    `name` describes the shortcut in that warning.
    """
    try:
        yield
    except Exception as error:
        warn(f"The solve goes on without {name}, which raised {error!r}.")
