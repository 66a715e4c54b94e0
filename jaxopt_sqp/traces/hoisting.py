"""Take out of a function what does not depend on x, so that it is computed once.

It is then computed before the solver's loop, where `vmap` sees whether all members share it.
Otherwise each member gets a copy, so nothing is taken out that is much larger than the data.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

from jaxopt_sqp.traces.facts import is_sealed
from jaxopt_sqp.traces.walk import Traced, equations_in, is_numeric, type_of, variables_in
from jaxopt_sqp.traces.work import work_of

# What is kept may be this many times as large as the data that it is made from.
MAX_GROWTH = 4
# Or it may have this many entries, if one copy serves all.
MAX_SHARED_SIZE = 2**22
# It is worth keeping if it takes this share of a function's work.
MIN_SHARE = 0.5


def hoist(traced: Traced, shared: Sequence[bool], varying: int = 0) -> tuple[Traced, Traced] | None:
    """For a function of data and then x: one of the data, and one that takes its results before x.

    What comes only from data that are `shared` by any batch is not copied, and may be larger.
    The first so many of the data are `varying`, as x is.
    """
    jaxpr, (*data, x) = traced.jaxpr, traced.jaxpr.invars
    most = MAX_GROWTH * sum(type_of(variable).size for variable in data)
    fixed, derived = {*jaxpr.constvars, *data[varying:]}, set(data)
    common = {*jaxpr.constvars, *compress(data, shared)}
    first, rest = [], []
    for equation in jaxpr.eqns:
        operands, results = variables_in(equation.invars), list(map(type_of, equation.outvars))
        # A stepwise run keeps the results as NumPy arrays, which cannot hold a random key.
        known = fixed.issuperset(operands) and all(map(is_numeric, results))
        known = known and all(map(is_sealed, equations_in(equation)))
        room = max(most, MAX_SHARED_SIZE) if common.issuperset(operands) else most
        known = known and all(kind.size <= room for kind in results)
        common.update(equation.outvars * (known and common.issuperset(operands)))
        fixed.update(equation.outvars * known)
        first.extend([equation] * known)
        # Constants stay where the compiler and the tape can see them.
        if known and not derived.isdisjoint(operands):
            derived.update(equation.outvars)
        else:
            rest.append(equation)
    needed = [
        *(v for equation in rest for v in variables_in(equation.invars)),
        *variables_in(jaxpr.outvars),
    ]
    passed = list(dict.fromkeys(v for v in needed if v in derived and v not in data))
    second = replace(traced, jaxpr=jaxpr.replace(invars=[*data, *passed, x], eqns=rest))
    if not passed or not work_of(second) <= (1 - MIN_SHARE) * work_of(traced):
        return None
    before = jaxpr.replace(invars=data, outvars=passed, eqns=first)
    return Traced(before, traced.constants, list(map(type_of, passed))), second
