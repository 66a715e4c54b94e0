"""Hand a solve to the bundle method if it has stalled or zigzags on a hidden kink.

A kink is *hidden* if it cannot be smoothed, as one that comes from `where` or `sort`. A method
*zigzags* when its steps keep crossing such a kink, which `crossings.py` counts.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from jaxopt_sqp.algebra.dense.form import DenseForm
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.low_rank.form import LowRank
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import PyTree, flag
from jaxopt_sqp.methods.flat import FlatMethod
from jaxopt_sqp.methods.iterate import Info, Iterate
from jaxopt_sqp.methods.loop import End, Loop
from jaxopt_sqp.methods.nonsmooth.bundle import Bundle, can_follow_kinks
from jaxopt_sqp.methods.nonsmooth.crossings import crossings_of
from jaxopt_sqp.methods.nonsmooth.levels import parts_of
from jaxopt_sqp.optimality.audit import claim_at
from jaxopt_sqp.parts.hessians import Exact
from jaxopt_sqp.problem.solution import Status

Stepper = Callable[[Iterate, PyTree], tuple[Iterate, PyTree, Info]]


@dataclass(frozen=True)
class Takeover:
    """The hand-over from a smooth method to the bundle method, for one problem."""

    form: Form
    modelled: bool  # whether the user has asked for a model in place of the Hessian

    @staticmethod
    def of(method: FlatMethod, form: Form) -> "Takeover | None":
        """Return the hand-over, or None if the method or the problem does not allow one."""
        allowed = method._follows_kinks() and not method._stays_feasible()
        if not allowed or isinstance(form, LowRank) or not can_follow_kinks(form):
            return None
        return Takeover(form, not isinstance(getattr(method, "hessian", None), Exact | None))

    def with_crossings(self, old: Loop, new: Loop) -> Loop:
        """Return the `new` loop with the crossings of its last step added to the count.

        Smoothing is tried first, so crossings count only where that cannot help.
        """
        assert old.crossings is not None
        crossings = old.crossings + crossings_of(self.form, old.iterate, new.iterate)
        if new.iterate.continuation is not None:
            own, widths = parts_of(new.iterate)
            hidden = any(function.hides_kinks for function in self.form.functions)
            crossings = xp.where((widths.share == 0) & (own.spent | hidden), crossings, 0)
        return new._replace(crossings=crossings)

    def finish(
        self, loop: Loop, advance: Callable[[Stepper, Loop], Loop], as_it_is: Callable[[], End]
    ) -> End:
        """Run the bundle method if the loop has stalled or zigzags, and else `as_it_is`."""

        def by_bundle() -> End:
            form = self.form.viewed_as(DenseForm)
            bundle = Bundle(not self.modelled and form.affords_hessian)
            first = Loop(*bundle.start(form, loop.iterate), loop.best, loop.history)
            step = partial(advance, partial(bundle.advance, form))
            last = flow.while_loop(lambda loop: loop.running, step, first)
            end = last.iterate
            claim = claim_at(form.in_units(end.units), end.point, end.criteria.tol)
            return End(last.solution(form), flag(False), claim)

        iterate = loop.iterate
        stalled = iterate.running | (iterate.status == Status.STALLED.value)
        return flow.cond(stalled & (iterate.steps < iterate.max_steps), by_bundle, as_it_is)
