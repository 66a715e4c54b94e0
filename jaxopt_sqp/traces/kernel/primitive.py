"""Run a computation as a kernel (one native function) on the CPU, alone or in a batch.

XLA runs each fused operation of a CPU program as a task of its own, and for a small problem that
overhead is nearly all the time. A call that carries the right metadata (the "tag") becomes one
function instead, loops included.

The computation is held in a primitive, so that the way to run it is chosen only when the platform
and the whole batch are known. `vmap` only records which operands are batched, in the flags
`mapped`, and nested `vmap`s fold into one axis. Lowering then runs the members of the batch one
after another on the CPU, and side by side elsewhere.

What happens also depends on `mode.execution()`:

- "stepwise": the solver runs on NumPy, and the primitive is not used.
- "compiled": on the CPU, the computation is cut into kernels.
- "vectorised": the members of a batch run side by side, even on the CPU.
- "unfused": the computation is neither cut into kernels nor rewritten for them.
"""

import contextvars
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from jaxopt_sqp.backend import flow, mode
from jaxopt_sqp.backend.arrays import PyTree
from jaxopt_sqp.backend.host import lifetime
from jaxopt_sqp.backend.mode import Execution
from jaxopt_sqp.backend.sharding import mesh_of
from jaxopt_sqp.backend.unstable import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    ShapedArray,
    Tracer,
    effect_names,
    eval_jaxpr,
    lower_fun,
    new_primitive,
)
from jaxopt_sqp.traces.kernel.partition import partitioned
from jaxopt_sqp.traces.kernel.reuse import computed_once
from jaxopt_sqp.traces.lanes import refill
from jaxopt_sqp.traces.requests import costly_routines, serving
from jaxopt_sqp.traces.walk import Traced, trace, type_of

Result = TypeVar("Result")
Carry = TypeVar("Carry")

# True while a kernel is being lowered, so that a primitive nested in it is not cut a second time.
_inside_kernel = contextvars.ContextVar("inside_kernel", default=False)


@dataclass(frozen=True)
class _Section:
    """One traced part of a computation: the start, the step or the finish of its loop.

    A computation without a loop has a single section.
    """

    function: Traced
    # The positions, among the primitive's operands, of the values that this section closed over.
    captured: tuple[int, ...]
    # The costly routines (such as the user's functions) that are compiled once, however many places
    # call them. The set is the same for all sections. See `traces/requests.py`.
    served: frozenset[ClosedJaxpr]
    # The positions of the results that are used, or None for all.
    kept: tuple[int, ...] | None = None

    @property
    def jaxpr(self) -> Jaxpr:
        return self.function.jaxpr

    def __call__(self, operands: Sequence[Array], carry: Sequence[Array] = ()) -> list[Array]:
        return self.keep(
            jax.tree.leaves(self.function([operands[i] for i in self.captured], carry))
        )

    def keep(self, results: Sequence[Result]) -> list[Result]:
        """Return those of the section's results that are used."""
        return list(results) if self.kept is None else [results[i] for i in self.kept]


def fuse(function: Callable[[], Result]) -> Result:
    """Return `function()`, computed in one kernel where that is possible."""
    return (
        _bind([_trace(function)]) if mode.execution() in ("compiled", "vectorised") else function()
    )


def by_jax(function: Callable[[], Result], together: bool) -> Result:
    """Return `function()` as JAX itself computes it, with none of the rewrites for kernels.

    If `together` is true, a batch runs under `jax.vmap`. Otherwise its members run one after
    another on the CPU.
    """
    with mode.tracing("unfused"):
        return _bind([_trace(function)], together)


def fuse_loop(
    start: Callable[[], Carry],
    running: Callable[[Carry], Array],
    advance: Callable[[Carry], Carry],
    finish: Callable[[Carry], Result],
) -> Result:
    """Return `finish(while_loop(running, advance, start()))`, in one kernel where possible.

    In a batch, each member runs its own loop, and stops as soon as its own condition is false.
    """
    if mode.is_stepwise():
        return finish(flow.while_loop(running, advance, start()))

    def flagged(carry: Carry) -> tuple[Array, Carry]:
        """Put the loop's condition first in the carry, where the batched loops look for it."""
        return running(carry), carry

    first = _trace(lambda: flagged(start()))
    repeat = _trace(lambda carry: flagged(advance(carry[1])), first[0].output)
    last = _trace(lambda carry: finish(carry[1]), first[0].output)
    return _bind([first, repeat, last])


def _trace(function: Callable[..., PyTree], *args: PyTree) -> tuple[Traced, list[Tracer]]:
    """Trace a function, and return the trace and the tracers that it closed over.

    The function is wrapped in one `jit` call, so that lowering does not go through its equations
    twice.
    """
    return trace(jax.jit(function), *args)


def _bind(traces: list[tuple[Traced, list[Tracer]]], vmapped: bool = False) -> PyTree:
    """Apply the primitive to these traced sections, and return the pytree that the last one gives.

    The operands are the tracers that the sections closed over. If `vmapped` is true, a batch is
    left to `jax.vmap`.
    """
    operands = list({id(value): value for _, captured in traces for value in captured}.values())
    position = {id(value): index for index, value in enumerate(operands)}
    plain = mode.execution() == "unfused"
    served = costly_routines([] if plain else [traced.jaxpr for traced, _ in traces])
    sections = tuple(_Section(f, tuple(position[id(v)] for v in own), served) for f, own in traces)
    # A computation with effects runs outside the primitive, because JAX has to see a print or a
    # callback to order it, and a CPU kernel cannot hold one. Vectorised execution makes no kernels,
    # so there the primitive may hold unordered prints.
    held = {"DebugEffect"} if mode.execution() == "vectorised" else set()
    if any(effect_names(section.jaxpr) - held for section in sections):
        results = _run_one(sections, *operands)
    else:
        mapped = (False,) * len(operands)
        way = {"execution": mode.execution(), "vmapped": vmapped}
        results = _kernel.bind(
            *operands, sections=sections, mapped=mapped, **way, lifetime=lifetime()
        )
    return jax.tree.unflatten(jax.tree.structure(sections[-1].function.output), results)


def _effects(sections: Sequence[_Section]) -> set[object]:
    return {effect for section in sections for effect in section.jaxpr.effects}


def _run_one(sections: Sequence[_Section], *operands: Array) -> list[Array]:
    """Run the computation for a single member, with one copy of each costly routine."""
    return serving(sections[0].served, partial(_run_sections, sections))(*operands)


def _run_sections(sections: Sequence[_Section], *operands: Array) -> list[Array]:
    """Run the only section, or else the start, the loop over the step, and the finish."""
    carry = sections[0](operands)
    if len(sections) == 1:
        return carry
    carry, _ = lax.while_loop(
        lambda state: flow.uncounted(state[0][0], state[1]),
        lambda state: (sections[1](operands, state[0]), state[1] + 1),
        (carry, jnp.int32(0)),
    )
    return sections[2](operands, carry)


def _run_in_turn(
    sections: Sequence[_Section], mapped: Sequence[bool], *operands: Array
) -> list[Array]:
    """Run the members of a batch one after another."""
    if not any(mapped):
        return _run_one(sections, *operands)

    def member(own: list[Array]) -> list[Array]:
        supply = iter(own)
        pairs = zip(operands, mapped, strict=True)
        return _run_one(sections, *(next(supply) if flag else value for value, flag in pairs))

    return lax.map(member, [value for value, flag in zip(operands, mapped, strict=True) if flag])


def _run_together(
    sections: Sequence[_Section], mapped: Sequence[bool], *operands: Array
) -> list[Array]:
    """Run the members of a batch side by side, with the interpreter in `traces/lanes/`.

    A large batch with a loop advances only some members at a time, and replaces those that finish.
    """
    if not any(mapped):
        return _run_one(sections, *operands)
    size = next(a.shape[0] for a in compress(operands, mapped))
    if len(sections) == 1 or (slots := refill.slots_for(size)) == size:
        return refill.in_lockstep(partial(_run_one, sections), mapped, *operands)

    def run(section: _Section, *own: Array) -> list[Array]:
        return section(own[: len(operands)], own[len(operands) :])

    start, step, finish = (serving(section.served, partial(run, section)) for section in sections)
    carry = refill.in_lockstep(start, mapped, *operands)
    carry, _ = refill.refill_loop(step, operands, mapped, carry, slots)
    return refill.in_lockstep(finish, [*mapped, *[True] * len(carry)], *operands, *carry)


def _run_vmapped(
    sections: Sequence[_Section], mapped: Sequence[bool], *operands: Array
) -> list[Array]:
    """Run the members of a batch under `jax.vmap`."""
    run, axes = partial(_run_one, sections), tuple(0 if flag else None for flag in mapped)
    return (jax.vmap(run, axes) if any(mapped) else run)(*operands)


def _emit(
    context: Any, run: Callable[..., list[Array]], sections: Sequence[_Section], operands: Any
) -> Any:
    """Lower `run` with the types that the sections were traced with.

    Those types hold even if the primitive has since been placed inside a `shard_map`.
    """
    mesh = mesh_of(
        v.aval for section in sections for v in section.jaxpr.constvars + section.jaxpr.invars
    )
    if mesh.explicit_axes:
        whole = [_typed(a.shape, a, mesh, a.sharding.spec) for a in context.avals_in]
        context = context.replace(avals_in=whole)
    with jax.sharding.use_abstract_mesh(mesh):
        return lower_fun(run, multiple_results=True)(context, *operands)


def _typed(
    shape: tuple[int, ...], like: ShapedArray, mesh: AbstractMesh, spec: Sequence[str | None]
) -> ShapedArray:
    """Return an array type with the dtype of `like`, and the given shape and sharding."""
    sharding = NamedSharding(mesh, PartitionSpec(*spec))
    return ShapedArray(shape, like.dtype, like.weak_type, sharding=sharding)


def _lower(
    context: Any,
    *operands: Array,
    sections: Sequence[_Section],
    mapped: Sequence[bool],
    vmapped: bool,
    **_: object,
) -> Any:
    """Lower the primitive for an accelerator, where the members of a batch run side by side."""
    run = _run_vmapped if vmapped else _run_together
    return _emit(context, partial(run, sections, mapped), sections, operands)


def _lower_cpu(
    context: Any,
    *operands: Array,
    sections: Sequence[_Section],
    mapped: Sequence[bool],
    execution: Execution,
    vmapped: bool,
    **_: object,
) -> Any:
    """Lower the primitive for the CPU, in the way that `execution` asks for."""
    run = _run_together if execution == "vectorised" else _run_in_turn
    run = partial(_run_vmapped if vmapped else run, sections, mapped)
    if execution == "unfused" or _inside_kernel.get():
        return _emit(context, run, sections, operands)

    def native(*operands: Array) -> list[Array]:
        closed = jax.make_jaxpr(run)(*operands)
        if execution == "compiled":
            tuned = partitioned(closed.jaxpr, costly=bool(sections[0].served))
        else:
            tuned = computed_once(closed.jaxpr)
        return eval_jaxpr(tuned, closed.consts, *operands)

    token = _inside_kernel.set(True)
    try:
        return _emit(context, native, sections, operands)
    finally:
        _inside_kernel.reset(token)


def _shapes(
    *operands: ShapedArray, sections: Sequence[_Section], mapped: Sequence[bool], **_: object
) -> list[ShapedArray]:
    """Return the types of the results, with a leading batch axis if any operand has one."""
    batch = next((a.shape[:1] for a, flag in zip(operands, mapped, strict=True) if flag), ())
    results = map(type_of, sections[-1].keep(sections[-1].jaxpr.outvars))
    mesh, unsplit = mesh_of(operands), [None] * len(batch)
    return [_typed(batch + a.shape, a, mesh, [*unsplit, *a.sharding.spec]) for a in results]


def _batch(
    operands: Any, axes: Sequence[int | None], *, mapped: Sequence[bool], **params: Any
) -> tuple[Any, list[int]]:
    """Add a batch axis to the primitive. This is its rule for `vmap`.

    A batch that is split over the devices of a mesh stays split, and each device runs its own
    members.
    """
    pairs = list(zip(operands, axes, strict=True))
    operands = [value if axis is None else jnp.moveaxis(value, axis, 0) for value, axis in pairs]
    types = [jax.typeof(a) for a, axis in zip(operands, axes, strict=True) if axis is not None]
    run = partial(_fold, axes, mapped, params)
    if split := next((kind.sharding.spec[0] for kind in types if kind.sharding.spec[0]), None):
        mesh, own = mesh_of(types), PartitionSpec(split)
        specs = tuple(PartitionSpec() if axis is None else own for axis in axes)
        with jax.sharding.use_abstract_mesh(mesh):
            operands = map(jax.sharding.reshard, operands, specs)
            results = jax.shard_map(run, in_specs=specs, out_specs=own, check_vma=False)(*operands)
    else:
        results = run(*operands)
    return results, [0] * len(results)


def _fold(
    axes: Sequence[int | None], mapped: Sequence[bool], params: dict[str, Any], *operands: Array
) -> list[Array]:
    """Apply the primitive with the new batch axis and any earlier one merged into a single axis.

    An operand has the new axis first if its entry in `axes` is not None, and has the earlier axis
    if it is `mapped`. The results get both axes back.
    """
    rows = list(zip(operands, axes, mapped, strict=True))
    outer = next(value.shape[0] for value, axis, _ in rows if axis is not None)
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
    if inner is None:
        return results
    return [result.reshape(outer, inner, *result.shape[1:]) for result in results]


def _drop_unused(used: Sequence[bool], *rest: Any) -> tuple[list[bool], Any]:
    """Remove the results that nobody reads. This is the primitive's rule for dead code.

    XLA does not look into a tagged call to remove such results itself.
    """
    equation = next(a for a in rest if isinstance(a, JaxprEqn))  # its position differs by version
    if not any(used) and not equation.effects:
        return [False] * len(equation.invars), None
    *earlier, last = equation.params["sections"]
    kept = tuple(compress(last.keep(range(len(last.jaxpr.outvars))), used))
    params = equation.params | {"sections": (*earlier, replace(last, kept=kept))}
    outputs = list(compress(equation.outvars, used))
    return [True] * len(equation.invars), equation.replace(outvars=outputs, params=params)


def _refuse_derivative(*_: object, **__: object) -> NoReturn:
    raise TypeError(
        "A method's `init` and `step` cannot be differentiated. Differentiate `solve`, whose "
        "derivative comes from the optimality conditions; it accepts `state.x` as its start."
    )


_kernel = new_primitive(
    "jaxopt_sqp_kernel",
    _shapes,
    _lower,
    lower_cpu=_lower_cpu,
    batch=_batch,
    differentiate=_refuse_derivative,
    effects=lambda *_, sections, **__: _effects(sections),
    drop_unused=_drop_unused,
)
