"""Choose the algebra for a problem: dense, sparse, by stage (for control problems) or low rank.

An *algebra* is a way to store and factorise the Jacobian and the Hessian, and a *form* is a problem
in one algebra. Each `*_view` function returns the same problem as another kind of form. A problem's
*dense entries* are the n·(n + m) entries of its Jacobian and Hessian as dense matrices, for n
variables and m constraint values. docs/defaults.md has the measurements behind the thresholds.
"""

import math

from jaxopt_sqp.algebra import costs
from jaxopt_sqp.algebra.dense.form import DenseForm
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.low_rank.form import LowRankForm
from jaxopt_sqp.algebra.staged.form import StagedForm
from jaxopt_sqp.backend import mode

# The most dense entries that dense algebra accepts. A dense solve keeps about ten matrices of that
# size, which take 5 GB in float64 at this limit.
MAX_DENSE_ENTRIES = 2**26
# Below this many variables, dense algebra is as fast as sparse, so no pattern is looked for.
MIN_SPARSE_VARIABLES = 100
# This replaces `MIN_SPARSE_VARIABLES` for a method that solves QPs. It is higher because one sparse
# QP takes dozens of factorisations.
MIN_SPARSE_QP_VARIABLES = 500
# If a problem has no constraints but bounds, a limited-memory Hessian stays in its compact form
# from this many variables. With fewer, it is expanded to a dense matrix.
MIN_LOW_RANK_VARIABLES = 50
# Sparse algebra is preferred while its matrices have at most this fraction of the dense entries.
MAX_DENSITY = 0.1
# A batch that is vectorised for an accelerator keeps dense algebra up to this many dense entries
# for each member. Beyond that, a sizeable batch would fill the accelerator's memory.
MAX_LOCKSTEP_ENTRIES = 2**22
# The most entries that a sparse factor may have. Its values then take 1 GB, and computing it takes
# several times that.
MAX_FACTOR_ENTRIES = 2**27
# With a limited-memory Hessian, a Jacobian of up to this many constraints is stored densely without
# a look at its sparsity pattern.
MAX_DENSE_ROWS = 20
# `examining_view` prefers a Krylov method only above this many variables. Such a method may take
# about this many Hessian-vector products, and is less reliable than a factorisation.
MAX_PRODUCTS_SAVED = 1000
# `examining_view` also prefers a Krylov method only if forming and factorising the dense Hessian
# would take more than this many operations.
MAX_EXAMINING_WORK = 1e9


class TooLarge(ValueError):
    """Raised when the matrices of an algebra would exceed the limits on memory."""


def fits_densely(form: Form) -> bool:
    return form.layout.dense_entries <= MAX_DENSE_ENTRIES


def most_entries(form: Form) -> float:
    """Return the most entries in the Jacobian and Hessian for which sparse algebra is chosen.

    The result is infinite if dense algebra does not fit, or if the user asked for sparse algebra.
    """
    optional = fits_densely(form) and form.algebra != "sparse"
    return MAX_DENSITY * form.layout.dense_entries if optional else math.inf


def by_stage(form: Form) -> bool:
    """Return whether this is a control problem for which the user has not chosen an algebra."""
    return isinstance(form, StagedForm) and form.algebra == "auto"


def dense_view(form: Form, user: str = "This method") -> Form:
    """Return the problem in dense algebra, or raise if it is too large or was asked to be sparse.

    `user` names whatever needs dense matrices, for the error message.
    """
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
    """Return the form that best suits the problem: by stage, sparse or dense.

    `exact` says whether the method uses the exact Hessian, and not a quasi-Newton model.
    `solves_qps` says whether it solves a QP at each step.
    """
    if by_stage(form):
        return form
    if not exact:
        return dense_view(form, "A quasi-Newton model")
    try:
        return sparse_view(form, solves_qps)
    except TooLarge:
        if form.layout.sharp is None:
            raise
        # Smoothing a kink such as |Σx| couples all of its variables in the Hessian. So try the
        # problem without smoothing, which may be sparse enough.
        return sparse_view(form.with_functions(layout=form.layout.sharp), solves_qps)


def low_rank_view(form: Form) -> Form:
    """Return the form to use with a limited-memory Hessian.

    A small problem still gets dense algebra, whose QP solver is more reliable.
    """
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
    """Return whether the Jacobian has at most `most` entries, and its KKT factor would fit."""
    from jaxopt_sqp.algebra.sparse.structure import structure_of

    structure = structure_of(form.layout, curved=False)
    if structure is None or structure.jacobian.matrix.nnz > most:
        return False
    return structure.solver.column_counts.sum() <= MAX_FACTOR_ENTRIES


def examining_view(form: Form) -> Form:
    """Return the form in which to examine a solution with the exact Hessian.

    If the Hessian would cost too much as a matrix, the result is a low-rank form, which uses only
    Hessian-vector products.
    """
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
    """Return whether this is a batch for an accelerator that should avoid sparse algebra.

    Sparse factorisations run on the host, and the whole batch would have to wait for them.
    """
    return mode.execution() == "vectorised" and dense_entries <= MAX_LOCKSTEP_ENTRIES


def sparse_view(form: Form, solves_qps: bool = False) -> Form:
    """Return a sparse form if that was asked for, is faster, or is the only one that fits.

    Otherwise the result is a dense form. `TooLarge` is raised if the chosen algebra does not fit.
    """
    asked, fits = form.algebra == "sparse", fits_densely(form)
    opaque = [f.name for f in form.functions if f.calls_python]
    if asked and opaque:
        raise ValueError(
            f'algebra="sparse" reads the derivatives from the traced functions, but {opaque[0]} '
            'calls a black box. Use algebra="auto".'
        )
    small = form.n < (MIN_SPARSE_QP_VARIABLES if solves_qps else MIN_SPARSE_VARIABLES)
    # A very long trace gets a quasi-Newton model by default, since its Hessian is slow to compile.
    # So does a function with no second derivative, for which sparse algebra would have to take
    # finite differences. Both therefore stay dense if they fit.
    small = small or not form.affords_hessian
    small = small or _must_stay_on_device(form.layout.dense_entries)
    if not asked and (form.algebra == "dense" or (small and fits) or opaque):
        return dense_view(form)

    # The sparse modules are imported late, since they load SciPy's sparse matrices and two
    # factorisation libraries, which small problems never need.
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
