"""The problem as the user states it."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
from jax.tree_util import PyTreeDef

from jaxopt_sqp.backend.arrays import PyTree, Tree
from jaxopt_sqp.backend.identity import ByIdentity
from jaxopt_sqp.problem.constraints import as_hard, check_constraints, is_limit, named, read_bounds
from jaxopt_sqp.problem.frames import as_plain, for_jax, is_pandas
from jaxopt_sqp.problem.inputs import is_array
from jaxopt_sqp.problem.slips import warn_of_late_binding


class Statement:
    """What `solve` takes: a `Problem`, or something that can be restated as one."""

    def _completed(self, x: PyTree, exact: bool) -> PyTree:
        """As `normalise.completed`."""
        return x

    def _stated(self) -> "Problem":
        raise NotImplementedError


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Problem(Statement):
    """Minimise `objective(x, *args)` subject to constraints and bounds.

    A problem is an immutable pytree. Its args, bounds and right-hand sides may be traced, and
    changing their values compiles nothing.

    Args:
        objective: returns a scalar. None asks only for a point that satisfies the constraints.
        constraints: one result of `eq`, `le`, `ge` or `between`, or a list or dict of them.
            One that is wrapped in `soft` may be exceeded at a price.
        bounds: `(lower, upper)`. Each is None, a scalar or a pytree prefix of x. They may be
            infinite or equal. The functions are never evaluated outside them.
        args: further arguments of the objective and of every constraint.
    """

    objective: Callable[..., jax.typing.ArrayLike] | None
    constraints: PyTree = ()
    bounds: PyTree = None  # given as `Bounds`, and kept as one pair (lower, upper)
    args: tuple[PyTree, ...] = ()

    def __post_init__(self) -> None:
        if self.objective is not None and not callable(self.objective):
            kind = type(self.objective).__name__
            raise TypeError(f"The objective must be a function of x, or None, but is a {kind}.")
        check_constraints(self.constraints)
        warn_of_late_binding(named(jax.tree.map(as_hard, self.constraints, is_leaf=is_limit)))
        object.__setattr__(self, "bounds", read_bounds(self.bounds, "bounds"))
        object.__setattr__(self, "args", read_args(self.args))

    def replace(self, **changes: Any) -> Self:
        """A copy with the given fields changed."""
        return replace(self, **changes)

    def _stated(self) -> "Problem":
        return self

    def tree_flatten(self) -> tuple[tuple[PyTree, ...], Hashable]:
        arrays, others = split_args(self.args)
        return (self.constraints, self.bounds, arrays), (ByIdentity(self.objective), others)

    @classmethod
    def tree_unflatten(cls, static: Any, children: tuple[PyTree, ...]) -> Self:
        constraints, bounds, arrays = children
        fields = {"objective": static[0].value, "constraints": constraints, "bounds": bounds}
        return unchecked(cls, **fields, args=join_args(arrays, static[1]))


@jax.tree_util.register_pytree_node_class
class StagedProblem(Problem):
    """A problem made from a `ControlProblem`, whose form keeps its algebra by stage."""


def unchecked(cls: type[Tree], **fields: object) -> Tree:
    """An instance made without its checks, since JAX rebuilds pytrees around placeholders."""
    instance = object.__new__(cls)
    instance.__dict__.update(fields)
    return instance


def read_args(args: object) -> tuple[PyTree, ...]:
    """As in SciPy, anything but a tuple is one argument. So is a named tuple."""
    return args if type(args) is tuple else (args,)


@dataclass(frozen=True, eq=False)
class Arguments:
    """`args` without its arrays: its structure, and the strings, flags and other objects in it."""

    structure: PyTreeDef
    positions: tuple[int, ...]
    others: tuple[object, ...]

    @property
    def count(self) -> int:
        """Of the arrays."""
        return self.structure.num_leaves - len(self.others)

    @staticmethod
    def split(args: tuple[PyTree, ...]) -> tuple[list[Any], "Arguments"]:
        leaves, structure = jax.tree.flatten(args, is_leaf=is_pandas)
        others = {i: as_plain(leaf) for i, leaf in enumerate(leaves) if _is_static(leaf)}
        arrays = [leaf for i, leaf in enumerate(leaves) if i not in others]
        return arrays, Arguments(structure, tuple(others), tuple(others.values()))

    def join(self, arrays: Sequence[object]) -> tuple[PyTree, ...]:
        leaves = list(arrays)
        for position, other in zip(self.positions, self.others, strict=True):
            leaves.insert(position, other)
        return self.structure.unflatten(leaves)

    def join_for_jax(self, arrays: Sequence[object]) -> tuple[PyTree, ...]:
        """Return `args` as `join` does, but with pandas objects that JAX's arithmetic accepts."""
        return replace(self, others=tuple(map(for_jax, self.others))).join(arrays)


def _is_static(leaf: object) -> bool:
    return isinstance(leaf, bool) or not is_array(leaf)


def split_args(args: tuple[PyTree, ...]) -> tuple[tuple[PyTree, ...], Hashable]:
    """The children and the static part of a pytree that holds `args`."""
    leaves, structure = jax.tree.flatten(args)
    static = (
        isinstance(leaf, str | bool) or (callable(leaf) and not is_array(leaf)) for leaf in leaves
    )
    others = tuple((i, ByIdentity(leaves[i])) for i, is_static in enumerate(static) if is_static)
    if not others:
        return args, None
    positions = dict(others)
    return tuple(None if i in positions else a for i, a in enumerate(leaves)), (structure, others)


def join_args(arrays: tuple[PyTree, ...], others: Any) -> tuple[PyTree, ...]:
    if others is None:
        return arrays
    leaves = list(arrays)
    for index, leaf in others[1]:
        leaves[index] = leaf.value
    return jax.tree.unflatten(others[0], leaves)
