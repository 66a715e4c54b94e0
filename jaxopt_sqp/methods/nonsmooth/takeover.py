"""Go on from where a method has stalled or zigzags: by smoothing, by a bundle, or by both."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from jax import Array

from jaxopt_sqp.algebra.dense.form import DenseForm
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.low_rank.form import LowRank
from jaxopt_sqp.backend import flow
from jaxopt_sqp.backend.arrays import PyTree, flag
from jaxopt_sqp.methods.iterate import Info, Iterate
from jaxopt_sqp.methods.loop import End, Loop
from jaxopt_sqp.methods.method import Method
from jaxopt_sqp.methods.nonsmooth.bundle import Bundle, can_follow_kinks
from jaxopt_sqp.methods.nonsmooth.crossings import crossings_of
from jaxopt_sqp.methods.nonsmooth.smoothing import Smoothing, can_smooth_kinks, smooth_view
from jaxopt_sqp.optimality.audit import claim_at
from jaxopt_sqp.parts.hessians import Exact
from jaxopt_sqp.problem.point import Point
from jaxopt_sqp.problem.solution import Status

Stepper = Callable[[Iterate, PyTree], tuple[Iterate, PyTree, Info]]
_Advance = Callable[[Stepper, Loop], Loop]


@dataclass(frozen=True)
class Takeover:
    form: Form
    bundles: bool
    smooths: bool
    modelled: bool  # the user has asked for a model in place of the Hessian

    @staticmethod
    def of(method: Method, form: Form) -> "Takeover | None":
        if not method._may_leave_its_path() or isinstance(form, LowRank):
            return None
        modelled = not isinstance(getattr(method, "hessian", None), Exact | None)
        bundles, smooths = can_follow_kinks(form), can_smooth_kinks(form)
        return Takeover(form, bundles, smooths, modelled) if bundles or smooths else None

    def with_crossings(self, old: Loop, new: Loop) -> Loop:
        assert old.crossings is not None
        eager = self.smooths and self.form.layout.functions[0].may_kink
        more = crossings_of(self.form, old.iterate, new.iterate, eager)
        return new._replace(crossings=old.crossings + more)

    def finish(self, loop: Loop, advance: _Advance, as_it_is: Callable[[], End]) -> End:
        def on_a_kink() -> End:
            if self.smooths and (smooth := smooth_view(self.form)) is not None:
                return self._by_smoothing(Smoothing(smooth), loop, advance)
            return self._by_bundle(loop, advance) if self.bundles else as_it_is()

        return flow.cond(_has_stalled(loop), on_a_kink, as_it_is)

    def _by_bundle(self, loop: Loop, advance: _Advance) -> End:
        form = self.form.viewed_as(DenseForm)
        last = _run(Bundle(not self.modelled and form.affords_hessian), form, loop, advance)
        return _ended(form.in_units(last.iterate.units), last, last.iterate.point, flag(False))

    def _by_smoothing(self, smoothing: Smoothing, loop: Loop, advance: _Advance) -> End:
        last = _run(smoothing, self.form, loop, advance)

        def end() -> End:
            form = self.form.in_units(last.iterate.units)
            point = form.linearise(*last.iterate.point[:3])
            smooth = smoothing.is_off_kinks(form, point, last.iterate, last.memory)
            return _ended(form, last, point, smooth)

        if not self.bundles:
            return end()
        return flow.cond(_has_stalled(last), partial(self._by_bundle, last, advance), end)


def _has_stalled(loop: Loop) -> Array:
    iterate = loop.iterate
    stalled = iterate.running | (iterate.status == Status.STALLED.value)
    return stalled & (iterate.steps < iterate.max_steps)


def _run(helper: Bundle | Smoothing, form: Form, last: Loop, advance: _Advance) -> Loop:
    iterate, memory = helper.start(form, last.iterate)
    first = Loop(iterate, memory, last.best, last.history)
    step = partial(advance, partial(helper.advance, form))
    return flow.while_loop(lambda loop: loop.running, step, first)


def _ended(form: Form, last: Loop, point: Point, smooth: Array) -> End:
    return End(last.solution(), smooth, claim_at(form, point, last.iterate.criteria.tol))
