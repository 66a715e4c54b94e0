"""Choose how a problem's matrices are stored. docs/defaults.md has the measurements."""

import math

from jaxopt_sqp.algebra import costs
from jaxopt_sqp.algebra.dense.form import DenseForm
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.low_rank.form import LowRankForm
from jaxopt_sqp.algebra.staged.form import StagedForm
from jaxopt_sqp.backend import mode

# A dense solve keeps about ten matrices of n·(n + m) entries: 5 GB in float64 at this limit.
MAX_DENSE_ENTRIES = 2**26
# Below this many variables, dense algebra is as fast and nothing is detected.
MIN_SPARSE_VARIABLES = 100
# The same for a method that solves QPs, of which a sparse one takes dozens of factorisations.
MIN_SPARSE_QP_VARIABLES = 500
# With bounds alone, a limited-memory model is kept in its compact form from this many.
MIN_LOW_RANK_VARIABLES = 50
# Sparse algebra pays while its matrices have at most this share of the dense ones' entries.
MAX_DENSITY = 0.1
# Beyond this many dense entries, a batch of any size would fill an accelerator's memory.
MAX_LOCKSTEP_ENTRIES = 2**22
# The values of such a factor take 1 GB, and making it takes several times that.
MAX_FACTOR_ENTRIES = 2**27
# Beside a limited-memory model, so many constraints are dense without a look at their pattern.
MAX_DENSE_ROWS = 20
# A Krylov method may take about this many products, and is less sure than a factorisation. So it
# is only for more variables than that.
MAX_PRODUCTS_SAVED = 1000
# It is also only for a Hessian whose matrix would take more operations than this.
MAX_EXAMINING_WORK = 1e9


class TooLarge(ValueError):
    """An algebra's matrices would not fit."""


def fits_densely(form: Form) -> bool:
    return form.layout.dense_entries <= MAX_DENSE_ENTRIES


def most_entries(form: Form) -> float:
    """With more than these in its Jacobian and its Hessian, a problem is solved densely."""
    optional = fits_densely(form) and form.algebra != "sparse"
    return MAX_DENSITY * form.layout.dense_entries if optional else math.inf


def by_stage(form: Form) -> bool:
    return isinstance(form, StagedForm) and form.algebra == "auto"


def dense_view(form: Form, user: str = "This method") -> Form:
    if form.algebra == "sparse":
        raise ValueError(
            f'{user} needs dense matrices, so it cannot run with algebra="sparse". '
            "InteriorPoint, SQP and TrustRegionSQP can, with the exact Hessian or LBFGS()."
        )
    if (entries := form.layout.dense_entries) > MAX_DENSE_ENTRIES:
        raise TooLarge(
            f"The problem is too large for dense linear algebra: {form.n:,} variables and "
            f"{form.m:,} constraints make matrices of {entries:,} entries "
            f"({entries * form.dtype.itemsize / 1e9:.1f} GB each), and the limit is "
            f"{MAX_DENSE_ENTRIES:,}. Leave `method` and `algebra` to their defaults, or use "
            "SQP(LBFGS()), which forms no Hessian."
        )
    return form.viewed_as(DenseForm)


def best_view(form: Form, exact: bool = True, solves_qps: bool = False) -> Form:
    """The form that suits the problem, for a method whose Hessian is `exact` or else a model."""
    if by_stage(form):
        return form
    if not exact:
        return dense_view(form, "A quasi-Newton model")
    try:
        return sparse_view(form, solves_qps)
    except TooLarge:
        if form.layout.sharp is None:
            raise
        # Smoothing a kink such as |Σx| couples all of its variables, so that is done without.
        return sparse_view(form.with_functions(layout=form.layout.sharp), solves_qps)


def low_rank_view(form: Form) -> Form:
    """For a limited-memory model. Dense algebra solves a small problem's QPs more surely."""
    if by_stage(form):
        return form
    asked, entries = form.algebra == "sparse", form.m * (form.n + form.m)
    least = MIN_SPARSE_VARIABLES if form.m else MIN_LOW_RANK_VARIABLES
    small = form.n < least and fits_densely(form) and not asked
    if small or form.algebra == "dense":
        return dense_view(form)
    if asked or (form.m > MAX_DENSE_ROWS and not _must_stay_on_device(entries)):
        optional = entries <= MAX_DENSE_ENTRIES and not asked
        if _has_sparse_rows(form, MAX_DENSITY * entries if optional else entries):
            from jaxopt_sqp.algebra.sparse.form import SparseLowRankForm

            return form.viewed_as(SparseLowRankForm)
    if form.m > form.n and fits_densely(form) and not asked:
        return dense_view(form)
    if entries > MAX_DENSE_ENTRIES:
        raise TooLarge(
            f"The problem is too large: it has {form.n:,} variables and {form.m:,} constraints, "
            "whose Jacobian is too dense to hold or to factorise. Indices in `args` count as "
            "dense, so close over them. Or use AugmentedLagrangian(inner=optax.lbfgs()), which "
            "forms no matrix."
        )
    return form.viewed_as(LowRankForm)


def _has_sparse_rows(form: Form, most: float) -> bool:
    from jaxopt_sqp.algebra.sparse.structure import structure_of

    structure = structure_of(form.layout, curved=False)
    if structure is None or structure.jacobian.matrix.nnz > most:
        return False
    return structure.solver.column_counts.sum() <= MAX_FACTOR_ENTRIES


def examining_view(form: Form) -> Form:
    """For one exact Hessian at a solution, which is left as products if a matrix costs too much."""
    try:
        view = sparse_view(form)
    except TooLarge:
        if form.algebra != "auto":
            raise
        return low_rank_view(form)
    if not isinstance(view, DenseForm) or form.algebra != "auto" or form.n <= MAX_PRODUCTS_SAVED:
        return view
    dense = costs.dense_hessian(form) + costs.dense_factor(form)
    return view if dense <= MAX_EXAMINING_WORK else low_rank_view(form)


def _must_stay_on_device(dense_entries: int) -> bool:
    """Sparse factorisations run on the host, which a batch in lockstep would have to wait for."""
    return mode.execution() == "vectorised" and dense_entries <= MAX_LOCKSTEP_ENTRIES


def sparse_view(form: Form, solves_qps: bool = False) -> Form:
    """Sparse if that was asked for, or pays, or is all that fits. Otherwise dense."""
    asked, fits = form.algebra == "sparse", fits_densely(form)
    opaque = [f.name for f in form.functions if f.calls_python]
    if asked and opaque:
        raise ValueError(
            f'algebra="sparse" reads the derivatives from the traced functions, but {opaque[0]} '
            'calls a black box. Use algebra="auto".'
        )
    small = form.n < (MIN_SPARSE_QP_VARIABLES if solves_qps else MIN_SPARSE_VARIABLES)
    # A very long trace has a quasi-Newton model by default, since its Hessian is slow to compile.
    # So has a function without one, for which sparse algebra would take differences.
    small = small or not form.affords_hessian
    small = small or _must_stay_on_device(form.layout.dense_entries)
    if not asked and (form.algebra == "dense" or (small and fits) or opaque):
        return dense_view(form)

    # These import SciPy's sparse matrices and both factorisations, which small problems never need.
    from jaxopt_sqp.algebra.sparse.structure import entry_limit, structure_of

    structure, optional = structure_of(form.layout, most=most_entries(form)), fits and not asked
    if structure is None:
        if optional:
            return dense_view(form)
        most = entry_limit(form.n + form.m)
        raise _too_large(form, f"its Jacobian or Hessian has more than {most:,} entries")
    entries = structure.jacobian.matrix.nnz + structure.hessian.matrix.nnz
    if optional and entries > most_entries(form):
        return dense_view(form)
    if (fill := int(structure.solver.column_counts.sum())) > MAX_FACTOR_ENTRIES:
        raise _too_large(
            form, f"its factor would have {fill:,} entries, and the limit is {MAX_FACTOR_ENTRIES:,}"
        )
    from jaxopt_sqp.algebra.sparse.form import SparseForm

    return form.viewed_as(SparseForm)


def _too_large(form: Form, reason: str) -> TooLarge:
    return TooLarge(
        f"The problem is too large: it has {form.n:,} variables and {form.m:,} constraints, and "
        f"{reason}. A term that couples many variables, such as the square of their sum, becomes "
        "sparse if the sum gets a variable and a constraint of its own. Indices in `args` count as "
        "dense, so close over them. Or use SQP(LBFGS()), which forms no Hessian."
    )
