"""Take out of a function what does not depend on x, so that it is computed once.

It is then computed before the solver's loop, where `vmap` sees whether all members share it.
Otherwise each member gets a copy, so nothing is taken out that is much larger than the data.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.backend.tracing import Traced, type_of, variables_in, work_of
from jaxopt_sqp.problem.smooth import Smooth

# What is kept may be this many times as large as the data that it is made from.
MAX_GROWTH = 4
# It is worth keeping if it takes this share of a function's work.
MIN_SHARE = 0.5


class Hoisted(NamedTuple):
    rest: Smooth  # which uses the results of the first part as further data
    first: Traced
    uses: tuple[int, ...]  # of the first part

    def results(self, data: Sequence[Array]) -> list[Array]:
        return self.first((), [data[index] for index in self.uses])


def hoist(function: Smooth, place: int) -> Hoisted | None:
    """The results are to stand in the data from `place` on."""
    jaxpr, (*data, x) = function.traced.jaxpr, function.traced.jaxpr.invars
    most = MAX_GROWTH * sum(type_of(variable).size for variable in data)
    fixed, derived = {*jaxpr.constvars, *data}, set(data)
    first, rest = [], []
    for equation in jaxpr.eqns:
        small = all(_is_plain(type_of(v)) and type_of(v).size <= most for v in equation.outvars)
        known = small and not equation.effects and fixed.issuperset(variables_in(equation.invars))
        fixed.update(equation.outvars * known)
        first.extend([equation] * known)
        # Constants stay where the compiler and the tape can see them.
        if known and not derived.isdisjoint(variables_in(equation.invars)):
            derived.update(equation.outvars)
        else:
            rest.append(equation)
    needed = [
        *(v for equation in rest for v in variables_in(equation.invars)),
        *variables_in(jaxpr.outvars),
    ]
    passed = list(dict.fromkeys(v for v in needed if v in derived and v not in data))
    second = jaxpr.replace(invars=[*data, *passed, x], eqns=rest)
    if not passed or not work_of(second) <= (1 - MIN_SHARE) * work_of(jaxpr):
        return None
    before = jaxpr.replace(invars=data, outvars=passed, eqns=first)
    uses = *function.uses, *range(place, place + len(passed))
    return Hoisted(
        replace(function, traced=replace(function.traced, jaxpr=second), uses=uses),
        Traced(before, function.traced.constants, [variable.aval for variable in passed]),
        function.uses,
    )


def _is_plain(kind: Any) -> bool:
    """A stepwise run keeps the results as NumPy arrays, which cannot hold a random key."""
    return isinstance(getattr(kind, "dtype", None), np.dtype) and kind.dtype != jax.dtypes.float0
