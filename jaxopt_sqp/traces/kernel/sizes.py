"""The sizes up to which XLA can compile an operation into a CPU kernel.

The tag that asks for a kernel is not a stable interface: on JAX 0.10, compiling fails if the tagged
call holds anything that XLA hands to a library or to its newer emitters. So only what the table
lists is tagged, within these limits. tests/test_kernel.py compiles it at each of them.
"""

import math

from jaxopt_sqp.backend.unstable import JaxprEqn
from jaxopt_sqp.traces.table import KERNEL, REDUCTION, has, understands
from jaxopt_sqp.traces.walk import types_in

# XLA gives reductions of 4096 entries or more to a library.
MAX_REDUCTION = 4095
# Products of two matrices go to a library once a side reaches 8.
MAX_MATRIX_SIDE = 7
# Matrix-vector products are emitted in line. Beyond this side a kernel gains nothing.
MAX_VECTOR_SIDE = 512


def fits(equation: JaxprEqn) -> bool:
    """Whether the table lets a kernel hold the equation, and at this size."""
    if not understands(KERNEL, equation) or not is_whole(equation):
        return False
    shapes = [kind.shape for kind in types_in(equation)]
    if has(REDUCTION, equation):
        return math.prod(shapes[0]) <= MAX_REDUCTION
    return equation.primitive.name != "dot_general" or _is_inline_product(equation, *shapes[:2])


def is_whole(equation: JaxprEqn) -> bool:
    """Whether its arrays have known sizes, and are not split over devices."""
    return all(
        not any(kind.sharding.spec) and all(isinstance(side, int) for side in kind.shape)
        for kind in types_in(equation)
    )


def _is_inline_product(equation: JaxprEqn, left: tuple[int, ...], right: tuple[int, ...]) -> bool:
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
