"""Run a computation as one native function on the CPU, alone or in a batch.

XLA runs each fused operation of a CPU program as a task of its own, which for a small problem is
nearly all the time. A call with the right tag becomes one function, loops included.

The computation is held in a primitive, so that the choice is made when the platform and the whole
batch are known: `vmap` only records which operands are batched, nested `vmap`s fold into one axis,
and lowering runs the members one after another on the CPU and side by side elsewhere.
"""

import contextvars
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxopt_sqp.backend import refill
from jaxopt_sqp.backend.allowlist import fits_kernel
from jaxopt_sqp.backend.tracing import Traced, trace

Execution = Literal["auto", "unfused", "vectorised"]
Result = TypeVar("Result")
Carry = TypeVar("Carry")

_kernel = Primitive("jaxopt_sqp_kernel")
_kernel.multiple_results = True
_inside_kernel = contextvars.ContextVar("inside_kernel", default=False)


def fuse(function: Callable[[], Result], execution: Execution) -> Result:
    """`function()`, as one kernel where that is possible."""
    if execution != "auto":
        return function()
    return _bind([trace(function)], execution)


def fuse_loop(
    start: Callable[[], Carry],
    running: Callable[[Carry], Array],
    advance: Callable[[Carry], Carry],
    finish: Callable[[Carry], Result],
    execution: Execution,
) -> Result:
    """`finish(while_loop(running, advance, start()))`, in which no batch member waits for another."""

    def flagged(carry: Carry) -> tuple[Array, Carry]:
        return running(carry), carry

    first = trace(lambda: flagged(start()))
    repeat = trace(lambda carry: flagged(advance(carry[1])), first[0].output)
    last = trace(lambda carry: finish(carry[1]), first[0].output)
    return _bind([first, repeat, last], execution)


def _bind(traces: list[tuple[Traced, list[Any]]], execution: Execution) -> Any:
    stages = tuple(stage for stage, _ in traces)
    operands = [value for _, captured in traces for value in captured]
    if any(stage.jaxpr.effects for stage in stages):
        results = _run_one(stages, *operands)  # JAX has to see a print or a callback to order it
    else:
        mapped = (False,) * len(operands)
        results = _kernel.bind(*operands, stages=stages, mapped=mapped, execution=execution)
    return jax.tree.unflatten(jax.tree.structure(stages[-1].output), results)


def _run_stage(
    stages: Sequence[Traced], index: int, operands: Sequence[Any], carry: Sequence[Array] = ()
) -> list[Array]:
    counts = [sum(value is None for value in stage.constants) for stage in stages]
    first = sum(counts[:index])
    return jax.tree.leaves(stages[index](operands[first : first + counts[index]], carry))


def _run_one(stages: Sequence[Traced], *operands: Any) -> list[Array]:
    carry = _run_stage(stages, 0, operands)
    if len(stages) == 1:
        return carry
    carry = lax.while_loop(lambda c: c[0], partial(_run_stage, stages, 1, operands), carry)
    return _run_stage(stages, 2, operands, carry)


def _run_in_turn(stages: Sequence[Traced], mapped: Sequence[bool], *operands: Any) -> list[Array]:
    if not any(mapped):
        return _run_one(stages, *operands)

    def member(own: list[Array]) -> list[Array]:
        supply = iter(own)
        pairs = zip(operands, mapped, strict=True)
        return _run_one(stages, *(next(supply) if flag else value for value, flag in pairs))

    return lax.map(member, [value for value, flag in zip(operands, mapped, strict=True) if flag])


def _run_together(stages: Sequence[Traced], mapped: Sequence[bool], *operands: Any) -> list[Array]:
    if not any(mapped):
        return _run_one(stages, *operands)
    axes = [0 if flag else None for flag in mapped]
    carry = jax.vmap(partial(_run_stage, stages, 0), (axes,))(list(operands))
    if len(stages) == 1:
        return carry
    slots = refill.slots_for(len(carry[0]))
    carry, _ = refill.refill_loop(partial(_run_stage, stages, 1), operands, mapped, carry, slots)
    return jax.vmap(partial(_run_stage, stages, 2), (axes, 0))(list(operands), carry)


def _lower(context: Any, *operands: Any, stages: Any, mapped: Any, execution: Execution) -> Any:
    run = partial(_run_together, stages, mapped)
    return mlir.lower_fun(run, multiple_results=True)(context, *operands)


def _lower_cpu(context: Any, *operands: Any, stages: Any, mapped: Any, execution: Execution) -> Any:
    run = partial(_run_together if execution == "vectorised" else _run_in_turn, stages, mapped)
    wanted = execution == "auto" and not _inside_kernel.get()
    if not (wanted and all(fits_kernel(stage.jaxpr) for stage in stages)):
        return mlir.lower_fun(run, multiple_results=True)(context, *operands)

    def tagged(*operands: Any) -> Any:
        results = jax.jit(run)(*operands)
        return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")

    token = _inside_kernel.set(True)
    try:
        return mlir.lower_fun(tagged, multiple_results=True)(context, *operands)
    finally:
        _inside_kernel.reset(token)


def _shapes(*operands: Any, stages: Any, mapped: Any, execution: Execution) -> list[Any]:
    batch = next((a.shape[:1] for a, flag in zip(operands, mapped, strict=True) if flag), ())
    results = [variable.aval for variable in stages[-1].jaxpr.outvars]
    return [jax.core.ShapedArray(batch + result.shape, result.dtype) for result in results]


def _batch(operands: Any, axes: Any, *, mapped: Any, **params: Any) -> tuple[Any, list[int]]:
    rows = list(zip(operands, axes, mapped, strict=True))
    outer = next(value.shape[axis] for value, axis, _ in rows if axis is not None)
    rows = [(v if axis is None else jnp.moveaxis(v, axis, 0), axis, flag) for v, axis, flag in rows]
    inner = next((v.shape[axis is not None] for v, axis, flag in rows if flag), None)

    def fold(value: Array, axis: int | None, flag: bool) -> Array:
        if inner is None or (axis is None and not flag):
            return value
        value = value if axis is not None else value[None]
        value = value if flag else value[:, None]
        member = value.shape[2:]
        return jnp.broadcast_to(value, (outer, inner, *member)).reshape(outer * inner, *member)

    now_mapped = tuple(flag or axis is not None for _, axis, flag in rows)
    results = _kernel.bind(*(fold(*row) for row in rows), mapped=now_mapped, **params)
    if inner is not None:
        results = [result.reshape(outer, inner, *result.shape[1:]) for result in results]
    return results, [0] * len(results)


def _refuse_derivative(*_: Any, **__: Any) -> Any:
    raise TypeError(
        "A method's `init` and `step` cannot be differentiated. Differentiate `solve`, whose "
        "derivative comes from the optimality conditions; it accepts `state.x` as its start."
    )


_kernel.def_impl(lambda *operands, **params: jax.jit(partial(_kernel.bind, **params))(*operands))
_kernel.def_abstract_eval(_shapes)
batching.primitive_batchers[_kernel] = _batch
ad.primitive_jvps[_kernel] = _refuse_derivative
mlir.register_lowering(_kernel, _lower)
mlir.register_lowering(_kernel, _lower_cpu, platform="cpu")
