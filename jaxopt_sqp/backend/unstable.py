"""The parts of JAX that carry no promise of stability. No other module imports them from JAX.

When a new version of JAX moves or renames one of them, this is the file to mend. Our assumptions
about the parameters of JAX's primitives are in `traces/table.py` instead, which leaves to JAX
whatever it does not recognise.

A *kernel* is a jitted call that XLA compiles as one native function for the CPU, and the *tag* is
the metadata that asks XLA to do so.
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

# JAX's public primitives, by name. A user's own primitive may share a name with one of them, so
# only a comparison with these objects shows that a primitive is JAX's.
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
    """Create a primitive with these rules. It returns a list of arrays, or one array if `single`.

    - `shapes` gives the types of the results, and `effects` gives the primitive's effects.
    - `lower` is the lowering rule, and `lower_cpu` replaces it on the CPU. A lowering that calls
      the host must not be `cacheable`.
    - `run` evaluates the primitive on concrete arrays. By default the primitive is compiled.
    - `batch` is the rule for `vmap`. It is called only if some operand has a batch axis.
    - `differentiate` is the JVP rule, and `transpose` is the transpose rule.
    - `drop_unused` is the rule for eliminating dead code.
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
    """Return the jaxpr with new constant variables and other changes, but no values of constants.

    From JAX 0.12 a jaxpr holds the values of its constants, and tells its constants from its
    arguments only by how many values it holds. So each value is set to None.
    """
    changed = jaxpr.replace(constvars=list(constvars), **changes)
    return ClosedJaxpr(changed, [None] * len(constvars)).jaxpr


def can_tag() -> bool:
    """Return whether `tagged` is known to work on the installed version of jaxlib."""
    return tuple(map(int, jaxlib.__version__.split(".")[:2])) < UNTESTED_JAXLIB


def tagged(results: Sequence[Any]) -> Sequence[Any]:
    """Mark the results of a jitted call, so that XLA compiles it as one native function."""
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def is_exporting(context: Any) -> bool:
    """Return whether a lowering context belongs to `jax.export`."""
    return context.module_context.lowering_parameters.for_export


def unwrapped(tracer: Tracer) -> tuple[Any, bool] | None:
    """Return the value inside a tracer, and whether the tracer is one of `vmap`.

    This works for the tracers of `vmap` and of differentiation, and returns None for any other.
    Their classes are not public, so they are recognised by their attributes.
    """
    batched = hasattr(tracer, "batch_dim")
    value = getattr(tracer, "val" if batched else "primal", None)
    return None if value is None else (value, batched)


def effect_names(jaxpr: Jaxpr) -> set[str]:
    """Return the class names of a jaxpr's effects, since the classes themselves are not public."""
    return {type(effect).__name__ for effect in jaxpr.effects}


def scan_sizes(equation: JaxprEqn) -> tuple[int, int]:
    """Return how many operands of a scan are constants, and how many make up its carry."""
    if "num_consts" in equation.params:
        return equation.params["num_consts"], equation.params["num_carry"]
    constants, carry, _ = equation.params["ft_in"].unpack()  # the parameter in JAX 0.12
    return len(constants), len(carry)
