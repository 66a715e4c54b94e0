"""A user's function traced once, and its derivatives in whichever mode JAX supports for it."""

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

# Up to this many variables, forward mode gives the shorter program even for a gradient, and
# for the Hessian of a function that has no larger arrays.
MAX_FORWARD_SIZE = 8
# The Hessian of a trace of this many equations takes about ten seconds to compile.
MAX_HESSIAN_EQUATIONS = 2000


# A derivative's products are taken together while their results, with those on the way, have at
# most this many entries.
MAX_DERIVATIVE_ENTRIES = 2**25
# On the CPU, an array for all directions that has more entries than this makes the work wait for
# memory, which can take ten times as long.
MAX_UNCACHED_ENTRIES = 2**20
# The directions are then taken in groups whose arrays have about this many entries.
CACHED_ENTRIES = 2**16
# A loop of unknown length is taken to make this many trips.
USUAL_TRIPS = 100
# Such as `jax.jacfwd`.
_Mode = Callable[..., Callable[..., PyTree]]


_jacrev_in_turn = partial(jacobian_in_batches, False, None)  # as a callback's pullback needs


@dataclass(frozen=True, eq=False)
class Smooth:
    """A traced function from a flat x to a scalar or a vector. It takes the data first."""

    name: str
    traced: Traced
    uses: tuple[int, ...]  # which of the data
    declared_linear: bool
    shortcuts: bool = True  # whether to rely on its degree, and on any tapes
    declared_pattern: Any = None  # of a black box's Jacobian, as a sparse matrix
    unrolled: Traced | None = None  # the trace before rolling, which shows each row's own degree
    may_shorten: bool = True  # false for a control problem, whose stages have tapes of their own
    hides_kinks: bool = False  # whether it may have any that smoothing does not reach
    distances: "Smooth | None" = None  # from the kinks that it smooths, as `smoothed` gives them
    residuals: "Smooth | None" = None  # of an objective that is a sum of squares
    loss: Loss | None = None  # that turns those residuals into its value

    def __call__(self, data: Sequence[Array], x: Array) -> Array:
        program = self.stepwise_program if serves_stepwise() else self.program
        # An accelerator starts each of a tape's instructions on its own, which is very slow.
        if (execution() == "vectorised" or not on_cpu(())) and not self._needs_tapes:
            program = self.traced
        call = as_whole(program) if execution() in self._whole_in else program
        return call((), [data[index] for index in self.uses], x)

    @cached_property
    def stepwise_program(self) -> Traced:
        """What a stepwise solve runs for it: its trace, with any long scalar parts on tapes."""
        return shortened(self.traced) if self.shortcuts and self.may_shorten else self.traced

    @cached_property
    def program(self) -> Traced:
        """The same for a compiled solve, which uses the tapes only if they save much."""
        saved = facts.length_of(self.traced) - facts.length_of(self.stepwise_program)
        return self.stepwise_program if saved >= MIN_COMPILED_EQUATIONS else self.traced

    @property
    def is_taped(self) -> bool:
        return self.stepwise_program is not self.traced

    @cached_property
    def _needs_tapes(self) -> bool:
        return facts.length_of(self.traced) > MAX_HESSIAN_EQUATIONS

    @cached_property
    def _whole_in(self) -> tuple[Execution, ...]:
        """Libraries such as Equinox write branches and loops that rely on what exactly `vmap` does,
        and a ref cannot be put in lanes. Neither they nor large arrays gain by a kernel."""
        if facts.has_flow_or_state(self.program):
            return ("vectorised", "compiled") if self.may_be_watched else ("vectorised",)
        return ("compiled",) if facts.has_array_above(MAX_LOOPED_ENTRIES, self.program) else ()

    @property
    def is_left_to_jax(self) -> bool:
        """Whether neither a kernel nor lanes rewrite it, as the solver is now running."""
        return is_stepwise() or (execution() == "compiled" and "compiled" in self._whole_in)

    def value(self, data: Sequence[Array], x: Array) -> Array:
        return self(data, x)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.traced.output.shape

    @cached_property
    def calls_python(self) -> bool:
        return bool(facts.black_boxes(self.traced))

    @cached_property
    def may_be_watched(self) -> bool:
        return facts.may_be_watched(self.traced)

    @cached_property
    def iterates(self) -> bool:
        """Whether its derivative may come from an iteration that stops at a tolerance."""
        if self.is_plain or self.calls_python:
            return False
        return facts.may_iterate(trace(self.jacobian, *self.arguments)[0])

    @property
    def may_kink(self) -> bool:
        """Whether it has an operation whose derivative can jump."""
        return self.hides_kinks or self.distances is not None

    @cached_property
    def work(self) -> float:
        """Of its value, roughly."""
        return work_of(self.program, USUAL_TRIPS)

    @cached_property
    def work_among_many(self) -> float:
        """Of one of many evaluations together, whose products with vectors join into one."""
        return work_of(self.program, USUAL_TRIPS, BLOCKED)

    @property
    def passes(self) -> int:
        """How many products give its whole Jacobian."""
        return min(self.traced.output.size, self.arguments[1].size)

    @cached_property
    def is_long(self) -> bool:
        """Whether its Hessian would take longer to compile than it is likely to save."""
        return facts.length_of(self.program) > MAX_HESSIAN_EQUATIONS

    @cached_property
    def has_long_loop(self) -> bool:
        """Reverse mode through a loop of unknown length, such as an adaptive integrator's, needs
        rules with loops of their own. Even to find that they have no derivative takes seconds."""
        long = facts.length_of(self.program) > MAX_HESSIAN_EQUATIONS / 4
        return long and facts.has_open_loop(self.traced)

    @cached_property
    def directions(self) -> int:
        """How many of a derivative's products fit in memory together."""
        each = memory_of(self.program, USUAL_TRIPS) + self.arguments[1].size
        unknown = each == math.inf  # as in an export
        return MAX_DERIVATIVE_ENTRIES if unknown else int(max(MAX_DERIVATIVE_ENTRIES // each, 1))

    @cached_property
    def arguments(self) -> tuple[dict[int, ShapedArray], ShapedArray]:
        """The shapes of the data that it uses, and of x."""
        *data, x = self.traced.inputs
        return dict(zip(self.uses, data, strict=True)), x

    @cached_property
    def is_plain(self) -> bool:
        """Whether it is sure to have every derivative in both modes. Any other is tried out."""
        return facts.is_plain(self.traced)

    def _works(self, *modes: _Mode) -> bool:
        if self.is_plain:
            return True
        function: Callable[..., Array] = self
        for mode in modes:
            function = mode(function, argnums=1)
        return can_trace(function, *self.arguments)

    @cached_property
    def forward(self) -> bool:
        return self._works(jax.jacfwd)

    @cached_property
    def reverse(self) -> bool:
        return self._works(self._reverse_mode)

    @property
    def _reverse_mode(self) -> _Mode:
        """`jacrev` would put even a gradient under `vmap`, which makes a loop's program longer."""
        return jax.jacrev if self.shape else jax.grad

    @cached_property
    def _first_mode(self) -> _Mode:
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
        """The inner and outer mode of the Hessian, or None if there is no second derivative."""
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
        """As a polynomial in x, or infinite."""
        return degree_of(self.traced) if self.shortcuts else math.inf

    @cached_property
    def linear_rows(self) -> np.ndarray:
        """Which of its values are plainly linear in x."""
        if self.shortcuts and self.degree > 1:
            return degrees_by_row(self.unrolled or self.traced) <= 1
        return np.full(self.traced.output.size, self.degree <= 1)

    @cached_property
    def linear(self) -> bool:
        """Whether the Jacobian is the same at every x, as far as its program shows."""
        if self.calls_python:
            return self.declared_linear
        return self.degree <= 1 or not pruned(trace(self.jacobian, *self.arguments)[0])[1][-1]

    def _in_memory(self, mode: _Mode, rows: int | None = None) -> _Mode:
        """The mode, a few directions at a time if all would not fit in memory or in the cache."""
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
        """The entries of the largest array that it computes. It is zero if most of the work is in
        products with matrices, which gain more from many directions than from the cache."""
        entrywise = self.work < 2 * self.work_among_many < math.inf
        return widest_in(self.program) if entrywise and self.program is self.traced else 0

    def jacobian(self, data: Sequence[Array], x: Array) -> Array:
        return self._in_memory(self._first_mode)(self, argnums=1)(data, x)

    def first_order(self, data: Sequence[Array], x: Array) -> tuple[Array, Array]:
        """The value and the Jacobian, from one pass forward."""

        def twice(data: Sequence[Array], x: Array) -> tuple[Array, Array]:
            return (value := self(data, x)), value

        return self._in_memory(self._first_mode)(twice, argnums=1, has_aux=True)(data, x)[::-1]

    def push(self, data: Sequence[Array], x: Array, direction: Array) -> Array:
        """The Jacobian times a direction."""
        if self.forward:
            return jax.jvp(lambda x: self(data, x), (x,), (direction,))[1]
        if self.pushes:
            return self._transposed_pull(data, x, direction)
        return self.jacobian(data, x) @ direction

    def _transposed_pull(self, data: Sequence[Array], x: Array, direction: Array) -> Array:
        values, pull = jax.vjp(lambda x: self(data, x), x)
        return jax.linear_transpose(pull, values)((direction,))[0]

    @cached_property
    def pushes(self) -> bool:
        """Whether `push` can do without the whole Jacobian."""
        return self.forward or can_trace(self._transposed_pull, *self.arguments, self.arguments[1])

    def pull(self, data: Sequence[Array], x: Array, weights: Array) -> Array:
        """The gradient of the weighted sum of the outputs."""
        mode = jax.grad if self.reverse else self._first_mode
        return mode(lambda x: (weights * self(data, x)).sum())(x)

    def hessian(self, data: Sequence[Array], x: Array, weights: Array) -> Array:
        """The Hessian of the weighted sum of the outputs."""
        assert self.second_modes is not None
        inner, outer = self.second_modes
        inner = jax.grad if inner is jax.jacrev else inner
        gradient = inner(lambda x: (weights * self(data, x)).sum())
        return self._in_memory(outer, x.size)(gradient)(x)

    def curve(self, data: Sequence[Array], x: Array, weights: Array, direction: Array) -> Array:
        """`hessian` times a direction, without forming it."""
        return self.curve_of(lambda values: (weights * values).sum(), data, x, direction)

    def curve_of(
        self, total: Callable[[Array], Array], data: Sequence[Array], x: Array, direction: Array
    ) -> Array:
        """The Hessian of a scalar function of the outputs, times a direction."""
        inner, outer = self._curve_modes
        gradient = inner(lambda x: total(self(data, x)))
        if outer is jax.jacfwd:
            return jax.jvp(gradient, (x,), (direction,))[1]
        return jax.grad(lambda x: gradient(x) @ direction)(x)

    @cached_property
    def _curve_modes(self) -> tuple[_Mode, _Mode]:
        """A gradient in forward mode takes a pass for each variable, so it is the last resort."""
        assert self.second_modes is not None
        for outer in jax.jacfwd, jax.jacrev:
            if self.second_modes == (jax.jacrev, outer) or self._works(jax.jacrev, outer):
                return jax.grad, outer
        return self.second_modes
