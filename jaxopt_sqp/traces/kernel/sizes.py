"""The sizes up to which XLA can compile an operation into a kernel (one native CPU function).

A kernel is requested by a tag on a call, and that tag is not a stable interface. On JAX 0.10,
compiling fails if the tagged call holds anything that XLA hands to a library or to its newer
emitters. So only the primitives that `traces/table.py` lists are tagged, within the limits below.
tests/test_kernel.py compiles them at each of these limits.
"""

import math

from jaxopt_sqp.backend.unstable import JaxprEqn
from jaxopt_sqp.traces.table import KERNEL, REDUCTION, has, understands
from jaxopt_sqp.traces.walk import types_in

# XLA gives reductions of 4096 entries or more to a library.
MAX_REDUCTION = 4095
# XLA gives a product of two matrices to a library once any side reaches 8.
MAX_MATRIX_SIDE = 7
# XLA emits matrix-vector products inline, but with a side longer than this a kernel gains nothing.
MAX_VECTOR_SIDE = 512


def fits(equation: JaxprEqn) -> bool:
    """Return whether a kernel can hold the equation, given its primitive and its sizes."""
    if not understands(KERNEL, equation) or not is_whole(equation):
        return False
    shapes = [kind.shape for kind in types_in(equation)]
    if has(REDUCTION, equation):
        return math.prod(shapes[0]) <= MAX_REDUCTION
    return equation.primitive.name != "dot_general" or _is_inline_product(equation, *shapes[:2])


def is_whole(equation: JaxprEqn) -> bool:
    """Return whether the equation's arrays have known sizes, and are not split over devices."""
    return all(
        not any(kind.sharding.spec) and all(isinstance(side, int) for side in kind.shape)
        for kind in types_in(equation)
    )


def _is_inline_product(equation: JaxprEqn, left: tuple[int, ...], right: tuple[int, ...]) -> bool:
    """Return whether a `dot_general` with factors of these shapes may be in a kernel as it is."""
    (summed, _), (batched, _) = equation.params["dimension_numbers"]
    if not summed:
        return True  # an outer product, which becomes a multiplication
    if batched:
        return False
    inner = math.prod(left[axis] for axis in summed)
    outer = [math.prod(shape) // max(inner, 1) for shape in (left, right)]
    if min(len(left), len(right)) == 1 and max(len(left), len(right)) <= 2:
        return max(inner, *outer) <= MAX_VECTOR_SIDE
    return max(inner, *outer) <= MAX_MATRIX_SIDE
