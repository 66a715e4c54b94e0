"""Hold a user's traced function, and differentiate it in whichever mode JAX supports for it.

The *data* are the arrays that a function takes besides x. A *stepwise* solve runs the solver on
NumPy and compiles only the functions. A *black box* is a Python function that JAX cannot trace, and
a *kink* is an operation whose derivative can jump. A *direction* is a vector whose product with a
derivative is taken, such as the unit vector for one column of a Jacobian.

Several *shortcuts* from `traces/` can rewrite a trace. A *tape* replaces a long run of scalar
equations with a list of instructions, which is quicker to compile. *Rolling* turns repeated
equations into array operations. A *kernel* is one native function for the CPU, with its loops and
branches inside. *Lanes* are a layout for a batch, with the members on the last axis.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.backend.arrays import PyTree
from jaxopt_sqp.backend.mode import Execution, execution, is_stepwise, serves_stepwise
from jaxopt_sqp.backend.runner import on_cpu
from jaxopt_sqp.backend.unstable import ShapedArray
from jaxopt_sqp.problem.batches import jacobian_in_batches
from jaxopt_sqp.problem.squares import Loss
from jaxopt_sqp.traces import facts
from jaxopt_sqp.traces.degree import degree_of, degrees_by_row
from jaxopt_sqp.traces.facts import can_trace
from jaxopt_sqp.traces.kernel.rewrite import MAX_LOOPED_ENTRIES
from jaxopt_sqp.traces.table import as_whole
from jaxopt_sqp.traces.tape.shortening import MIN_COMPILED_EQUATIONS, shortened
from jaxopt_sqp.traces.walk import Traced, pruned, trace
from jaxopt_sqp.traces.work import BLOCKED, memory_of, widest_in, work_of

# Up to this many variables, forward mode gives a shorter program than reverse mode, even for a
# gradient. The same holds for a Hessian, if none of the function's arrays has more entries.
MAX_FORWARD_SIZE = 8
# The Hessian of a trace of this many equations takes about ten seconds to compile.
MAX_HESSIAN_EQUATIONS = 2000


# A derivative takes as many directions at once as keep its results, including the intermediate
# ones, within this many entries.
MAX_DERIVATIVE_ENTRIES = 2**25
# On the CPU, an intermediate array that has more entries than this over all directions does not fit
# in the cache. Waiting for memory can then make the derivative take ten times as long.
MAX_UNCACHED_ENTRIES = 2**20
# Above `MAX_UNCACHED_ENTRIES`, directions are taken in groups whose arrays have about this size.
CACHED_ENTRIES = 2**16
# Estimates of work and memory assume this many iterations for a loop of unknown length.
USUAL_TRIPS = 100
# A mode of differentiation, such as `jax.jacfwd`, which maps a function to its derivative.
_Mode = Callable[..., Callable[..., PyTree]]


# Reverse mode one row at a time, for a VJP that cannot run under `vmap`, such as a callback's.
_jacrev_in_turn = partial(jacobian_in_batches, False, None)


@dataclass(frozen=True, eq=False)
class Smooth:
    """A traced function from a flat x to a scalar or a vector, called as `function(data, x)`.

    `data` is the problem's whole list of data, from which the function picks what it uses.
    """

    name: str  # what error messages call the function
    traced: Traced
    uses: tuple[int, ...]  # the indices in the data of the arrays that the trace takes before x
    declared_linear: bool  # whether the function is a black box that is declared to be linear
    shortcuts: bool = True  # whether to use tapes, and the polynomial degree found from the trace
    declared_pattern: Any = None  # the sparsity pattern of a black box's Jacobian, as a matrix
    unrolled: Traced | None = None  # the trace before rolling, which shows each value's own degree
    # Whether the trace may be rolled and taped. This is false for the stages of a control problem,
    # which have tapes of their own, and for its flat functions unless they are very long.
    may_shorten: bool = True
    hides_kinks: bool = False  # whether the function may have kinks that smoothing does not reach
    # The function that gives the distances from x to the smoothed kinks. See `smoothed` in
    # `traces/smoothing.py`.
    distances: "Smooth | None" = None
    residuals: "Smooth | None" = None  # the residual function, if this is a sum of squares
    loss: Loss | None = None  # the loss that turns those residuals into this function's value

    def __call__(self, data: Sequence[Array], x: Array) -> Array:
        program = self.stepwise_program if serves_stepwise() else self.program
        # An accelerator launches each of a tape's instructions separately, which is very slow.
        if (execution() == "vectorised" or not on_cpu(())) and not self._needs_tapes:
            program = self.traced
        call = as_whole(program) if execution() in self._whole_in else program
        return call((), [data[index] for index in self.uses], x)

    @cached_property
    def stepwise_program(self) -> Traced:
        """Return the trace that a stepwise solve runs, which has any long scalar parts on tapes."""
        return shortened(self.traced) if self.shortcuts and self.may_shorten else self.traced

    @cached_property
    def program(self) -> Traced:
        """Return the trace that a compiled solve runs, with tapes only if they shorten it much."""
        saved = facts.length_of(self.traced) - facts.length_of(self.stepwise_program)
        return self.stepwise_program if saved >= MIN_COMPILED_EQUATIONS else self.traced

    @property
    def is_taped(self) -> bool:
        """Return whether a stepwise solve runs any part of the function from a tape."""
        return self.stepwise_program is not self.traced

    @cached_property
    def _needs_tapes(self) -> bool:
        """Return whether the trace is so long that even an accelerator should use the tapes."""
        return facts.length_of(self.traced) > MAX_HESSIAN_EQUATIONS

    @cached_property
    def _whole_in(self) -> tuple[Execution, ...]:
        """Return the execution modes in which kernels and lanes must leave the function as it is.

        Libraries such as Equinox write branches and loops that rely on exactly what `vmap` does,
        and a ref (a mutable array) cannot be put in lanes. So a function with any of those is left
        whole when vectorised. It is also kept out of a kernel if it `may_be_watched`, and so is a
        function with large arrays but no loops, branches or refs. Neither gains from a kernel.
        """
        if facts.has_flow_or_state(self.program):
            return ("vectorised", "compiled") if self.may_be_watched else ("vectorised",)
        return ("compiled",) if facts.has_array_above(MAX_LOOPED_ENTRIES, self.program) else ()

    @property
    def is_left_to_jax(self) -> bool:
        """Return whether the current execution mode keeps the function out of kernels and lanes."""
        return is_stepwise() or (execution() == "compiled" and "compiled" in self._whole_in)

    def value(self, data: Sequence[Array], x: Array) -> Array:
        return self(data, x)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.traced.output.shape

    @cached_property
    def calls_python(self) -> bool:
        """Return whether the function calls a black box."""
        return bool(facts.black_boxes(self.traced))

    @cached_property
    def may_be_watched(self) -> bool:
        """Return whether a user could observe where the function is evaluated, as by a callback."""
        return facts.may_be_watched(self.traced)

    @cached_property
    def iterates(self) -> bool:
        """Return whether the derivative may come from an iteration that stops at a tolerance."""
        if self.is_plain or self.calls_python:
            return False
        return facts.may_iterate(trace(self.jacobian, *self.arguments)[0])

    @property
    def may_kink(self) -> bool:
        """Return whether the function may have an operation whose derivative can jump."""
        return self.hides_kinks or self.distances is not None

    @cached_property
    def work(self) -> float:
        """Return a rough count of the operations in one evaluation."""
        return work_of(self.program, USUAL_TRIPS)

    @cached_property
    def work_among_many(self) -> float:
        """Return the `work` of one evaluation when many are made together.

        Their matrix-vector products then join into one matrix product, which is faster.
        """
        return work_of(self.program, USUAL_TRIPS, BLOCKED)

    @property
    def passes(self) -> int:
        """Return how many products with vectors give the whole Jacobian, in the cheaper mode."""
        return min(self.traced.output.size, self.arguments[1].size)

    @cached_property
    def is_long(self) -> bool:
        """Return whether the Hessian would take longer to compile than it is likely to save."""
        return facts.length_of(self.program) > MAX_HESSIAN_EQUATIONS

    @cached_property
    def has_long_loop(self) -> bool:
        """Return whether the trace is fairly long and has a loop of unknown length.

        An adaptive integrator is an example. Reverse mode through such a loop needs custom rules
        that have loops of their own. It takes seconds even to find that those rules cannot be
        differentiated again.
        """
        long = facts.length_of(self.program) > MAX_HESSIAN_EQUATIONS / 4
        return long and facts.has_open_loop(self.traced)

    @cached_property
    def directions(self) -> int:
        """Return how many directions of a derivative fit in memory at once."""
        each = memory_of(self.program, USUAL_TRIPS) + self.arguments[1].size
        unknown = each == math.inf  # as with the symbolic shapes of `jax.export`
        return MAX_DERIVATIVE_ENTRIES if unknown else int(max(MAX_DERIVATIVE_ENTRIES // each, 1))

    @cached_property
    def arguments(self) -> tuple[dict[int, ShapedArray], ShapedArray]:
        """Return the types of the data that the function uses, by index, and the type of x."""
        *data, x = self.traced.inputs
        return dict(zip(self.uses, data, strict=True)), x

    @cached_property
    def is_plain(self) -> bool:
        """Return whether the function is sure to have derivatives of every order in both modes.

        For any other function, `_works` finds out by trying to trace each derivative.
        """
        return facts.is_plain(self.traced)

    def _works(self, *modes: _Mode) -> bool:
        """Return whether JAX can differentiate the function in these modes, innermost first."""
        if self.is_plain:
            return True
        function: Callable[..., Array] = self
        for mode in modes:
            function = mode(function, argnums=1)
        return can_trace(function, *self.arguments)

    @cached_property
    def forward(self) -> bool:
        """Return whether the function can be differentiated in forward mode."""
        return self._works(jax.jacfwd)

    @cached_property
    def reverse(self) -> bool:
        """Return whether the function can be differentiated in reverse mode."""
        return self._works(self._reverse_mode)

    @property
    def _reverse_mode(self) -> _Mode:
        """Return `jax.jacrev` for a vector function, and `jax.grad` for a scalar one.

        `jacrev` would put even a gradient under `vmap`, which makes a loop's program longer.
        """
        return jax.jacrev if self.shape else jax.grad

    @cached_property
    def _first_mode(self) -> _Mode:
        """Return the mode for the first derivative, which is the cheaper of those that work."""
        few = 1 if "compiled" in self._whole_in else MAX_FORWARD_SIZE
        if self.arguments[1].size <= max(self.traced.output.size, few):
            mode = jax.jacfwd if self.forward else self._reverse_mode if self.reverse else None
        else:
            mode = self._reverse_mode if self.reverse else jax.jacfwd if self.forward else None
        if mode is None and self._works(_jacrev_in_turn):
            return _jacrev_in_turn
        if mode is None:
            raise TypeError(
                f"JAX cannot differentiate {self.name} in forward or in reverse mode. Give it a "
                "`jax.custom_jvp`, or wrap it in `jaxopt_sqp.black_box` for finite differences."
            )
        return mode

    @cached_property
    def second_modes(self) -> tuple[_Mode, _Mode] | None:
        """Return the Hessian's inner and outer modes, or None if there is no second derivative."""
        forward, reverse = jax.jacfwd, jax.jacrev
        choices = [(reverse, forward), (forward, forward), (reverse, reverse)]
        small = self.arguments[1].size <= MAX_FORWARD_SIZE and self.program is self.traced
        if small and not facts.has_array_above(MAX_FORWARD_SIZE, self.traced):
            choices.insert(0, choices.pop(1))
        return next((modes for modes in choices if self._works(*modes)), None)

    @property
    def has_hessian(self) -> bool:
        return not self.calls_python and self.second_modes is not None

    @cached_property
    def degree(self) -> float:
        """Return the function's degree as a polynomial in x, or infinity if none is known."""
        return degree_of(self.traced) if self.shortcuts else math.inf

    @cached_property
    def linear_rows(self) -> np.ndarray:
        """Return a flag for each value, which is true if the trace shows it to be linear in x."""
        if self.shortcuts and self.degree > 1:
            return degrees_by_row(self.unrolled or self.traced) <= 1
        return np.full(self.traced.output.size, self.degree <= 1)

    @cached_property
    def linear(self) -> bool:
        """Return whether the Jacobian is the same at every x, as far as the trace shows."""
        if self.calls_python:
            return self.declared_linear
        return self.degree <= 1 or not pruned(trace(self.jacobian, *self.arguments)[0])[1][-1]

    def _in_memory(self, mode: _Mode, rows: int | None = None) -> _Mode:
        """Return `mode`, or a version in batches if all directions would overflow memory or cache.

        `rows` is the number of values to differentiate, if they are not the function's own values.
        """
        size = self.arguments[1].size
        directions = size if mode is jax.jacfwd else rows or self.traced.output.size
        together = self.directions
        if directions * self._widest > MAX_UNCACHED_ENTRIES and on_cpu(()):
            together = min(together, max(CACHED_ENTRIES // self._widest, 1))
        if mode not in (jax.jacfwd, jax.jacrev) or directions <= together:
            return mode
        return partial(jacobian_in_batches, mode is jax.jacfwd, together)

    @cached_property
    def _widest(self) -> int:
        """Return the number of entries in the largest array that the function computes.

        The result is zero, which turns off batching for the cache, if most of the work is in matrix
        products. Those gain more from taking many directions together than from the cache. It is
        also zero if `program` has tapes or the work is unknown.
        """
        entrywise = self.work < 2 * self.work_among_many < math.inf
        return widest_in(self.program) if entrywise and self.program is self.traced else 0

    def jacobian(self, data: Sequence[Array], x: Array) -> Array:
        return self._in_memory(self._first_mode)(self, argnums=1)(data, x)

    def first_order(self, data: Sequence[Array], x: Array) -> tuple[Array, Array]:
        """Return the value and the Jacobian, with only one forward pass through the function."""

        def twice(data: Sequence[Array], x: Array) -> tuple[Array, Array]:
            return (value := self(data, x)), value

        return self._in_memory(self._first_mode)(twice, argnums=1, has_aux=True)(data, x)[::-1]

    def push(self, data: Sequence[Array], x: Array, direction: Array) -> Array:
        """Return the Jacobian times a direction."""
        if self.forward:
            return jax.jvp(lambda x: self(data, x), (x,), (direction,))[1]
        if self.pushes:
            return self._transposed_pull(data, x, direction)
        return self.jacobian(data, x) @ direction

    def _transposed_pull(self, data: Sequence[Array], x: Array, direction: Array) -> Array:
        """Return the Jacobian times a direction without forward mode, by transposing the VJP."""
        values, pull = jax.vjp(lambda x: self(data, x), x)
        return jax.linear_transpose(pull, values)((direction,))[0]

    @cached_property
    def pushes(self) -> bool:
        """Return whether `push` can work without forming the whole Jacobian."""
        return self.forward or can_trace(self._transposed_pull, *self.arguments, self.arguments[1])

    def pull(self, data: Sequence[Array], x: Array, weights: Array) -> Array:
        """Return the gradient of the weighted sum of the function's values."""
        mode = jax.grad if self.reverse else self._first_mode
        return mode(lambda x: (weights * self(data, x)).sum())(x)

    def hessian(self, data: Sequence[Array], x: Array, weights: Array) -> Array:
        """Return the Hessian of the weighted sum of the function's values."""
        assert self.second_modes is not None
        inner, outer = self.second_modes
        inner = jax.grad if inner is jax.jacrev else inner
        gradient = inner(lambda x: (weights * self(data, x)).sum())
        return self._in_memory(outer, x.size)(gradient)(x)

    def curve(self, data: Sequence[Array], x: Array, weights: Array, direction: Array) -> Array:
        """Return `hessian` times a direction, without forming the matrix."""
        return self.curve_of(lambda values: (weights * values).sum(), data, x, direction)

    def curve_of(
        self, total: Callable[[Array], Array], data: Sequence[Array], x: Array, direction: Array
    ) -> Array:
        """Return the Hessian in x of the scalar `total(values)`, times a direction."""
        inner, outer = self._curve_modes
        gradient = inner(lambda x: total(self(data, x)))
        if outer is jax.jacfwd:
            return jax.jvp(gradient, (x,), (direction,))[1]
        return jax.grad(lambda x: gradient(x) @ direction)(x)

    @cached_property
    def _curve_modes(self) -> tuple[_Mode, _Mode]:
        """Return the inner and outer modes for a Hessian-vector product.

        A gradient in forward mode takes a pass for each variable, so an inner forward mode is the
        last resort.
        """
        assert self.second_modes is not None
        for outer in jax.jacfwd, jax.jacrev:
            if self.second_modes == (jax.jacrev, outer) or self._works(jax.jacrev, outer):
                return jax.grad, outer
        return self.second_modes
