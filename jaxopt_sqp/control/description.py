"""The fields of a `ControlProblem`, and their checks."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import jax
import numpy as np

from jaxopt_sqp.backend.arrays import PyTree
from jaxopt_sqp.control.stages import PerStage
from jaxopt_sqp.problem.constraints import Soft, check_constraints, itself, read_bounds
from jaxopt_sqp.problem.inputs import as_arrays
from jaxopt_sqp.problem.problem import Statement, read_args


@dataclass(frozen=True, eq=False)
class Description(Statement):
    dynamics: Callable[..., PyTree]
    stage_cost: Callable[..., jax.typing.ArrayLike]
    initial_state: PyTree
    horizon: int
    terminal_cost: Callable[..., jax.typing.ArrayLike] | None = None
    constraints: PyTree = ()
    terminal_constraints: PyTree = ()
    state_bounds: tuple[PyTree, PyTree] | Soft | None = None
    input_bounds: tuple[PyTree, PyTree] | None = None
    args: tuple[PyTree, ...] = ()
    _: KW_ONLY
    shared: PyTree = None
    shared_bounds: tuple[PyTree, PyTree] | None = None
    change_cost: Callable[..., jax.typing.ArrayLike] | None = None
    change_constraints: PyTree = ()
    change_bounds: tuple[PyTree, PyTree] | Soft | None = None
    previous_input: PyTree = None
    boundary_constraints: PyTree = ()
    free_initial: PyTree = None
    initial_cost: Callable[..., jax.typing.ArrayLike] | None = None

    def __post_init__(self) -> None:
        for name in FUNCTIONS:
            function = getattr(self, name)
            if not (callable(function) or (function is None and name not in FUNCTIONS[:2])):
                raise TypeError(f"`{name}` must be a function, but is a {type(function).__name__}.")
        if not isinstance(self.horizon, int | np.integer) or self.horizon < 1:
            raise ValueError(f"`horizon` must be a whole number from 1, but is {self.horizon!r}.")
        if self.initial_state is None:
            raise TypeError(
                "`initial_state` is None. To leave it free, give a guess and free_initial=True."
            )
        if self.shared is None and self.shared_bounds is not None:
            raise ValueError("`shared_bounds` needs `shared`, a guess of the shared unknowns.")
        for name, value in list(vars(self).items()):
            if name.endswith("constraints"):
                check_constraints(value)
            elif name.endswith("bounds"):
                vars(self)[name] = _read_bounds(value, name)
            elif name in ("initial_state", "shared", "previous_input", "free_initial"):
                vars(self)[name] = as_arrays(value)
        vars(self)["args"] = read_args(self.args)
        for leaf in jax.tree.leaves([arg for arg in self.args if isinstance(arg, PerStage)]):
            if np.shape(leaf)[:1] not in ((self.horizon,), (self.horizon + 1,)):
                raise ValueError(
                    f"`per_stage` data needs {self.horizon} or {self.horizon + 1} rows for this "
                    f"horizon, but has shape {np.shape(leaf)}."
                )


COSTS = "stage_cost", "terminal_cost", "change_cost", "initial_cost"

FUNCTIONS = "dynamics", *COSTS


def _read_bounds(bounds: object, name: str) -> tuple[PyTree, PyTree] | Soft | None:
    if not isinstance(bounds, Soft):
        return read_bounds(bounds, name)
    if name not in ("state_bounds", "change_bounds"):
        raise TypeError(f"`{name}` cannot be soft. State a soft constraint on them instead.")
    if bounds.constraint.function is not itself:
        raise TypeError(f"Soft `{name}` are written soft((lower, upper), price).")
    return bounds
