"""The `Problem` that a user states, and how its `args` are split into arrays and other objects."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
from jax.tree_util import PyTreeDef

from jaxopt_sqp.backend.arrays import PyTree, Tree
from jaxopt_sqp.backend.identity import ByIdentity
from jaxopt_sqp.problem.constraints import check_constraints, named, read_bounds
from jaxopt_sqp.problem.frames import as_plain, for_jax, is_pandas
from jaxopt_sqp.problem.inputs import is_array
from jaxopt_sqp.problem.slips import warn_of_late_binding


class Statement:
    """The base of what `solve` takes: a `Problem`, or something that can be restated as one."""

    def _completed(self, x: PyTree, exact: bool) -> PyTree:
        """Return x with any variables that the user may leave out, such as a soft limit's excess.

        Unless `exact` is true, a guess of those variables will do.
        """
        return x

    def _stated(self) -> "Problem":
        """Return the same problem as a plain `Problem`."""
        raise NotImplementedError


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Problem(Statement):
    """An optimisation problem: minimise `objective(x, *args)` subject to constraints and bounds.

    The variable x is an array or any pytree of arrays, such as a dict. A problem does not know its
    shape, which comes from the start that `solve` gets. To maximise a function, minimise its
    negative.

    A problem is an immutable pytree. Its args, bounds and right-hand sides may be traced, so you
    can use `jax.grad` and `jax.vmap` on them, and new values for them compile nothing.

    Args:
        objective: The function `objective(x, *args)`, which returns a scalar. With None, the
            problem is only to find a point that satisfies the constraints.
        constraints: One result of `eq`, `le`, `ge` or `between`, or a list or a dict of them.
            Reports use the keys of a dict as names. A constraint that is wrapped in `soft` may be
            exceeded at a price.
        bounds: One pair `(lower, upper)`, or a dict of such pairs for some of the named variables,
            as in `{"span": (1, 30)}`. Each side is None, a scalar, or has the structure of the
            variables that it bounds. Bounds may be infinite, and equal bounds fix a variable. The
            functions are never evaluated outside the bounds.
        args: A tuple of further arguments for the objective and for every constraint. Anything
            other than a tuple is one argument. They may hold pandas objects.

    Raises:
        TypeError: If the objective is not a function, or a constraint was not made by `eq`, `le`,
            `ge`, `between` or `soft`.
        ValueError: If the bounds are not in one of the two forms, hold a NaN, or cross.

    Examples:
        >>> import jaxopt_sqp as jsqp
        >>> pen = jsqp.Problem(
        ...     lambda v, fence: -v["width"] * v["depth"],
        ...     {"fence": jsqp.le(lambda v, fence: v["width"] + 2 * v["depth"] - fence)},
        ...     bounds={"depth": (0, 4)},
        ...     args=(20.0,),
        ... )
        >>> best = jsqp.solve(pen, {"width": 1.0, "depth": 1.0}).x
        >>> print(best["width"].round(2), best["depth"].round(2))
        12.0 4.0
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
        warn_of_late_binding(named(self.constraints))
        object.__setattr__(self, "bounds", read_bounds(self.bounds, "bounds"))
        object.__setattr__(self, "args", read_args(self.args))

    def replace(self, **changes: Any) -> Self:
        """Make a variant of this problem, for example with other data.

        Args:
            **changes: New values for any of `objective`, `constraints`, `bounds` and `args`.

        Returns:
            A new problem. This one is unchanged.

        Examples:
            >>> import jaxopt_sqp as jsqp
            >>> problem = jsqp.Problem(lambda x, target: (x - target) ** 2, args=(1.0,))
            >>> print(jsqp.solve(problem.replace(args=(5.0,)), 0.0).x.round(2))
            5.0
        """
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
    """A problem that was made from a `ControlProblem`, so its matrices can be kept by stage."""


def unchecked(cls: type[Tree], **fields: object) -> Tree:
    """Make an instance without its checks, since JAX rebuilds pytrees around placeholders."""
    instance = object.__new__(cls)
    instance.__dict__.update(fields)
    return instance


def read_args(args: object) -> tuple[PyTree, ...]:
    """Return `args` as a tuple. As in SciPy, anything but a plain tuple is one argument."""
    return args if type(args) is tuple else (args,)


@dataclass(frozen=True, eq=False)
class Arguments:
    """All of `args` but its arrays: its structure, and its strings, flags and other objects."""

    structure: PyTreeDef
    positions: tuple[int, ...]
    others: tuple[object, ...]

    @property
    def count(self) -> int:
        """The number of arrays in `args`."""
        return self.structure.num_leaves - len(self.others)

    @staticmethod
    def split(args: tuple[PyTree, ...]) -> tuple[list[Any], "Arguments"]:
        """Return the arrays in `args`, and all that is needed to put them back."""
        leaves, structure = jax.tree.flatten(args, is_leaf=is_pandas)
        others = {i: as_plain(leaf) for i, leaf in enumerate(leaves) if _is_static(leaf)}
        arrays = [leaf for i, leaf in enumerate(leaves) if i not in others]
        return arrays, Arguments(structure, tuple(others), tuple(others.values()))

    def join(self, arrays: Sequence[object]) -> tuple[PyTree, ...]:
        """Return `args` with these arrays in place of those that `split` took out."""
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
    """Split `args` into the children and the static part of a pytree that holds it.

    Strings, flags and functions are static, so that such a pytree can be an argument of `jit`.
    """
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
    """Undo `split_args`."""
    if others is None:
        return arrays
    leaves = list(arrays)
    for index, leaf in others[1]:
        leaves[index] = leaf.value
    return jax.tree.unflatten(others[0], leaves)
