"""A user's function traced once, and its derivatives in whichever mode JAX supports for it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from jaxopt_sqp.backend.allowlist import ANY_SIZE, REDUCTIONS
from jaxopt_sqp.backend.arrays import PyTree
from jaxopt_sqp.backend.lockstep import as_whole
from jaxopt_sqp.backend.mode import execution
from jaxopt_sqp.backend.tracing import Traced, calls_python, equations, inputs_used, trace, type_of
from jaxopt_sqp.problem.degree import degree_of

# A function made of these alone has every derivative in both modes. Any other is tried out.
_PLAIN = (ANY_SIZE | REDUCTIONS | {"dot_general", "cumsum", "scatter-add"}) - {
    "while",
    "custom_jvp_call",
    "custom_vjp_call",
}
_KINKED = {
    "abs",
    "max",
    "min",
    "clamp",
    "select_n",
    "reduce_max",
    "reduce_min",
    "sort",
    "top_k",
    "norm",
    "hypot",
}
# Up to this many variables, forward mode gives the shorter program even for a gradient, and
# for the Hessian of a function that has no larger arrays.
MAX_FORWARD_SIZE = 8
# The Hessian of a trace of this many equations takes about ten seconds to compile.
MAX_HESSIAN_EQUATIONS = 2000


def trace_function(function: Callable[..., Any], name: str, *args: Any) -> tuple[Traced, list[Any]]:
    """Trace a user's function, and explain the failures that come from not being written in JAX."""
    try:
        traced, captured = trace(function, *args)
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} branches on the value of an array, which JAX cannot trace. Use `jnp.where` "
            "or `lax.cond`, or wrap the function in `jaxopt_sqp.black_box`."
        ) from error
    except (TypeError, ValueError) as error:
        converted = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)
        if not isinstance(error, converted) and not isinstance(error.__cause__, converted):
            error.add_note(f"Raised while tracing {name}.")
            raise
        raise TypeError(
            f"{name} uses NumPy, `math` or `float` on its argument, so JAX cannot differentiate "
            "it. Write it with `jax.numpy`, or wrap it in `jaxopt_sqp.black_box`. The problem's "
            "`args` follow x and are traced too, so they cannot give a shape or an axis."
        ) from error
    return traced, captured


def _traces(function: Callable[..., Any], *args: Any) -> bool:
    try:
        jaxpr = trace(function, *args)[0].jaxpr
    except (TypeError, ValueError, NotImplementedError):
        return False
    # Forward mode through a custom_vjp traces, and only fails later, at this primitive.
    return all(equation.primitive.name != "custom_lin" for equation in equations(jaxpr))


def _is_kinked(equation: JaxprEqn) -> bool:
    name = (
        equation.params.get("name") if equation.primitive.name == "jit" else equation.primitive.name
    )
    return name in _KINKED and jnp.issubdtype(type_of(equation.outvars[0]).dtype, jnp.floating)


def _length(jaxpr: Jaxpr) -> int:
    """The equations to differentiate, which leaves out those of a solve inside the function."""
    inner = (j for equation in jaxpr.eqns for j in jaxprs_in_params(equation.params))
    return len(jaxpr.eqns) + sum(map(_length, inner))


@dataclass(frozen=True, eq=False)
class Smooth:
    """A traced function from a flat x to a scalar or a vector. It takes the data first."""

    name: str
    traced: Traced
    uses: tuple[int, ...]  # which of the data
    results: PyTree  # the shapes of what the user's function returns
    declared_linear: bool

    def __call__(self, data: Sequence[Array], x: Array) -> Array:
        whole = execution() == "vectorised" and self._has_flow
        return (as_whole(self.traced) if whole else self.traced)(
            (), [data[i] for i in self.uses], x
        )

    @cached_property
    def _has_flow(self) -> bool:
        names = {equation.primitive.name for equation in equations(self.traced.jaxpr)}
        return not names.isdisjoint({"cond", "while", "scan"})

    def value(self, data: Sequence[Array], x: Array) -> Array:
        return self(data, x)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.traced.output.shape

    @cached_property
    def calls_python(self) -> bool:
        return calls_python(self.traced.jaxpr)

    @cached_property
    def may_kink(self) -> bool:
        """Whether its trace has an operation whose derivative can jump."""
        return self.calls_python or any(map(_is_kinked, equations(self.traced.jaxpr)))

    @cached_property
    def is_long(self) -> bool:
        """Whether its Hessian would take longer to compile than it is likely to save."""
        return _length(self.traced.jaxpr) > MAX_HESSIAN_EQUATIONS

    @cached_property
    def arguments(self) -> tuple[dict[int, Any], Any]:
        """The shapes of the data that it uses, and of x."""
        *data, x = (variable.aval for variable in self.traced.jaxpr.invars)
        return dict(zip(self.uses, data, strict=True)), x

    @cached_property
    def is_plain(self) -> bool:
        """Whether it is made of the common primitives alone."""
        return all(equation.primitive.name in _PLAIN for equation in equations(self.traced.jaxpr))

    def _works(self, *modes: Callable[..., Any]) -> bool:
        if self.is_plain:
            return True
        function: Any = self
        for mode in modes:
            function = mode(function, argnums=1)
        return _traces(function, *self.arguments)

    @cached_property
    def forward(self) -> bool:
        return self._works(jax.jacfwd)

    @cached_property
    def reverse(self) -> bool:
        return self._works(jax.jacrev)

    @cached_property
    def _first_mode(self) -> Callable[..., Any]:
        if self.arguments[1].size <= max(self.traced.output.size, MAX_FORWARD_SIZE):
            mode = jax.jacfwd if self.forward else jax.jacrev if self.reverse else None
        else:
            mode = jax.jacrev if self.reverse else jax.jacfwd if self.forward else None
        if mode is None:
            raise TypeError(
                f"JAX cannot differentiate {self.name} in forward or in reverse mode. Give it a "
                "`jax.custom_jvp`, or wrap it in `jaxopt_sqp.black_box` for finite differences."
            )
        return mode

    @cached_property
    def second_modes(self) -> tuple[Callable[..., Any], Callable[..., Any]] | None:
        """The inner and outer mode of the Hessian, or None if there is no second derivative."""
        forward, reverse = jax.jacfwd, jax.jacrev
        choices = [(reverse, forward), (forward, forward), (reverse, reverse)]
        arrays = (v.aval for equation in equations(self.traced.jaxpr) for v in equation.outvars)
        if all(getattr(a, "size", 1) <= MAX_FORWARD_SIZE for a in (self.arguments[1], *arrays)):
            choices.insert(0, (forward, forward))
        return next((modes for modes in choices if self._works(*modes)), None)

    @cached_property
    def degree(self) -> float:
        """As a polynomial in x, or infinite."""
        return degree_of(self.traced.jaxpr)

    @cached_property
    def linear(self) -> bool:
        """Whether the Jacobian is the same at every x, as far as its program shows."""
        if self.calls_python:
            return self.declared_linear
        return self.degree <= 1 or not inputs_used(trace(self.jacobian, *self.arguments)[0])[-1]

    def jacobian(self, data: Sequence[Array], x: Array) -> Array:
        return self._first_mode(self, argnums=1)(data, x)

    def push(self, data: Sequence[Array], x: Array, direction: Array) -> Array:
        """The Jacobian times a direction."""
        if self.forward:
            return jax.jvp(lambda x: self(data, x), (x,), (direction,))[1]
        values, pull = jax.vjp(lambda x: self(data, x), x)
        return jax.linear_transpose(pull, values)((direction,))[0]

    def pull(self, data: Sequence[Array], x: Array, weights: Array) -> Array:
        """The gradient of the weighted sum of the outputs."""
        mode = jax.grad if self.reverse else self._first_mode
        return mode(lambda x: (weights * self(data, x)).sum())(x)

    def hessian(self, data: Sequence[Array], x: Array, weights: Array) -> Array:
        """The Hessian of the weighted sum of the outputs."""
        assert self.second_modes is not None
        inner, outer = self.second_modes
        inner = jax.grad if inner is jax.jacrev else inner
        return outer(inner(lambda x: (weights * self(data, x)).sum()))(x)

    def curve(self, data: Sequence[Array], x: Array, weights: Array, direction: Array) -> Array:
        """`hessian` times a direction, without forming it."""
        assert self.second_modes is not None
        if self.second_modes[1] is jax.jacfwd:
            return jax.jvp(lambda x: self.pull(data, x, weights), (x,), (direction,))[1]
        return jax.grad(lambda x: self.pull(data, x, weights) @ direction)(x)

    def parameter_tangents(
        self, data: Sequence[Array], changes: Sequence[Array | None], x: Array, weights: Array
    ) -> tuple[Array, Array]:
        """How the values and `pull` change with those data whose change is not None."""
        moving = [index for index in self.uses if changes[index] is not None]
        if not moving:
            return jnp.zeros_like(weights), jnp.zeros_like(x)

        def both(*values: Array) -> tuple[Array, Array]:
            given = dict(zip(moving, values, strict=True))
            now = [given.get(index, value) for index, value in enumerate(data)]
            return self(now, x), self.pull(now, x, weights)

        at = tuple(data[index] for index in moving)
        along = tuple(cast(Array, changes[index]) for index in moving)
        modes = [mode(both, tuple(range(len(at)))) for mode in (jax.jacfwd, jax.jacrev)]
        working = modes if self.is_plain else [mode for mode in modes if _traces(mode, *at)]
        if len(working) == len(modes):
            return jax.jvp(both, at, along)[1]
        if not working:
            raise TypeError(
                f"JAX cannot differentiate the gradient of {self.name} by its parameters."
            )
        # A Jacobian computed in the one mode that works can be applied, and transposed, in both.
        value, gradient = (
            sum(jnp.tensordot(block, d, d.ndim) for block, d in zip(blocks, along, strict=True))
            for blocks in working[0](*at)
        )
        return jnp.asarray(value, x.dtype), jnp.asarray(gradient, x.dtype)
