"""The parts of JAX that carry no promise of stability. No other module imports any of them.

When a new JAX moves or renames one, this is the file to mend. What is assumed about the parameters
of JAX's primitives is in `traces/table.py`, which leaves to JAX whatever it does not recognise.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jaxlib
from jax import Array, lax
from jax.core import ShapedArray, Tracer, eval_context, eval_jaxpr
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    Primitive,
    Var,
    get_opaque_trace_state,
    jaxpr_as_fun,
    jaxprs_in_params,
    primitives,
)
from jax.interpreters import ad, batching, mlir, partial_eval
from jax.interpreters.ad import Zero, is_undefined_primal, zeros_like_aval
from jax.interpreters.mlir import lower_fun
from jax.interpreters.partial_eval import dce_jaxpr

__all__ = [
    "ClosedJaxpr",
    "Jaxpr",
    "JaxprEqn",
    "Literal",
    "Primitive",
    "ShapedArray",
    "Tracer",
    "Var",
    "Zero",
    "dce_jaxpr",
    "eval_context",
    "eval_jaxpr",
    "get_opaque_trace_state",
    "is_undefined_primal",
    "jaxpr_as_fun",
    "jaxprs_in_params",
    "lower_fun",
    "zeros_like_aval",
]

Rule = Callable[..., Any]

# The first version of jaxlib on which the tag of a kernel has not been tested. XLA can abort the
# process on a tagged call that it does not expect, so from there on nothing is tagged.
UNTESTED_JAXLIB = (0, 13)

# JAX's public primitives, by name. A user's own primitive may have the name of one of them.
JAX_PRIMITIVES = {
    value.name: value
    for module in (lax, lax.linalg, primitives)
    for value in vars(module).values()
    if isinstance(value, Primitive)
}


def new_primitive(
    name: str,
    shapes: Rule,
    lower: Rule,
    *,
    single: bool = False,
    run: Rule | None = None,
    batch: Rule | None = None,
    differentiate: Rule | None = None,
    transpose: Rule | None = None,
    effects: Rule | None = None,
    drop_unused: Rule | None = None,
    lower_cpu: Rule | None = None,
    cacheable: bool = True,
) -> Primitive:
    """A primitive with these rules, which returns a list of arrays unless it is `single`.

    `run` evaluates it on numbers, and by default compiles it. `batch` is called only if an
    operand has a batch axis. A lowering that calls the host must not be `cacheable`.
    """
    primitive = Primitive(name)
    primitive.multiple_results = not single

    def compiled(*operands: Array, **params: Any) -> Any:
        with jax.disable_jit(False):
            return jax.jit(lambda *arrays: primitive.bind(*arrays, **params))(*operands)

    def batched(_: object, operands: Any, axes: Any, **params: Any) -> Any:
        if batch is not None and any(axis is not None for axis in axes):
            return batch(operands, axes, **params)
        results = primitive.bind(*operands, **params)
        return results, None if single else [None] * len(results)

    def types(*operands: Any, **params: Any) -> Any:
        return shapes(*operands, **params), effects(*operands, **params) if effects else set()

    primitive.def_impl(run or compiled)
    primitive.def_effectful_abstract_eval(types)
    mlir.register_lowering(primitive, lower, cacheable=cacheable)
    if lower_cpu is not None:
        mlir.register_lowering(primitive, lower_cpu, platform="cpu", cacheable=cacheable)
    rules: Any = (
        (batching.fancy_primitive_batchers, batch and batched),
        (ad.primitive_jvps, differentiate),
        (ad.primitive_transposes, transpose),
        (partial_eval.dce_rules, drop_unused),
    )
    for table, rule in rules:
        if rule is not None:
            table[primitive] = rule
    # JAX 0.12 marks a program as "high" if it has abstract types that must be expanded first. A
    # body that was cut from such a program inherits the mark, and JAX would then refuse it here.
    vars(primitive)["is_high"] = lambda *_, **__: False
    return primitive


def with_constvars(jaxpr: Jaxpr, constvars: Sequence[Var], **changes: Any) -> Jaxpr:
    """The jaxpr with these changes, and without the values of its constants.

    From JAX 0.12 a jaxpr holds those values, and knows its constants only by their number.
    """
    changed = jaxpr.replace(constvars=list(constvars), **changes)
    return ClosedJaxpr(changed, [None] * len(constvars)).jaxpr


def can_tag() -> bool:
    """Whether `tagged` is known to work on the jaxlib that is installed."""
    return tuple(map(int, jaxlib.__version__.split(".")[:2])) < UNTESTED_JAXLIB


def tagged(results: Sequence[Any]) -> Sequence[Any]:
    """Mark the results of a jitted call, so that XLA compiles it as one native function."""
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def is_exporting(context: Any) -> bool:
    """Whether a lowering is for `jax.export`."""
    return context.module_context.lowering_parameters.for_export


def unwrapped(tracer: Tracer) -> tuple[Any, bool] | None:
    """The value under a tracer of `vmap` or of a derivative, and whether it was one of `vmap`.

    The result is None for any other tracer. Their classes are not public.
    """
    batched = hasattr(tracer, "batch_dim")
    value = getattr(tracer, "val" if batched else "primal", None)
    return None if value is None else (value, batched)


def effect_names(jaxpr: Jaxpr) -> set[str]:
    """The names of the classes of its effects, which are not public."""
    return {type(effect).__name__ for effect in jaxpr.effects}


def scan_sizes(equation: JaxprEqn) -> tuple[int, int]:
    """How many operands of a scan are constants, and how many are its carry."""
    if "num_consts" in equation.params:
        return equation.params["num_consts"], equation.params["num_carry"]
    constants, carry, _ = equation.params["ft_in"].unpack()  # as JAX 0.12 says it
    return len(constants), len(carry)
