"""Run a loop over a large batch, a limited number of members at a time.

The members that advance together each occupy a *slot*. Members need different numbers of steps, so
those that have finished give up their slots to members that are waiting.
"""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_sqp.backend import flow
from jaxopt_sqp.traces.lanes.interpreter import side_by_side
from jaxopt_sqp.traces.lanes.rules import Lanes, Value, choose

# A batch of up to this many members advances as a whole, since fewer would leave an accelerator
# idle.
MIN_SLOTS = 1024
# A larger batch has one slot for this many members, but at least `MIN_SLOTS`.
MEMBERS_PER_SLOT = 8


def slots_for(size: int) -> int:
    """Return how many members of a batch of this size advance at a time.

    A batch whose size is symbolic, as it may be under `jax.export`, advances as a whole.
    """
    if not isinstance(size, int):
        return size
    return min(size, max(MIN_SLOTS, size // MEMBERS_PER_SLOT))


def in_lockstep(
    function: Callable[..., list[Array]], mapped: Sequence[bool], *operands: Any
) -> list[Array]:
    """Map a function over the first axis of the `mapped` operands, as `jax.vmap` would.

    All members run side by side, with the interpreter in `interpreter.py`.
    """
    size = next(a.shape[0] for a in compress(operands, mapped))
    if size == 0:
        return jax.vmap(function, tuple(0 if flag else None for flag in mapped))(*operands)
    results = side_by_side(function, _into_lanes(operands, mapped), jnp.ones(size, bool))
    return [jnp.moveaxis(result, -1, 0) for result in results]


def _into_lanes(operands: Sequence[Any], mapped: Sequence[bool]) -> list[Value]:
    """Move the batch axis of each `mapped` operand from first to last, and wrap it in `Lanes`."""
    pairs = zip(operands, mapped, strict=True)
    return [Lanes(jnp.moveaxis(a, 0, -1)) if flag else a for a, flag in pairs]


def refill_loop(
    step: Callable[..., list[Array]],
    operands: Sequence[Any],
    mapped: Sequence[bool],
    carry: list[Array],
    slots: int,
) -> tuple[list[Array], Array]:
    """Apply `step(*operands, *carry)` to each member until its `carry[0]` is false.

    Returns the final carries, and how many vectorised steps of `slots` members that took.
    """

    def run(operands: Any, carry: list[Array], until: Any, passes: Array) -> tuple[Any, Array]:
        """Step the members in the slots until at most `until` of them are still running."""
        given = _into_lanes(operands, mapped)

        def body(state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
            old, passes = state
            new = side_by_side(step, [*given, *map(Lanes, old)], old[0])
            return [choose(old[0], a, b) for a, b in zip(new, old, strict=True)], passes + 1

        start = [jnp.moveaxis(a, 0, -1) for a in carry], passes
        last, passes = lax.while_loop(
            lambda state: flow.uncounted(state[0][0].sum() > until, state[1]), body, start
        )
        return [jnp.moveaxis(a, -1, 0) for a in last], passes

    def refill(state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        """Fill the slots with unfinished members, advance those, and write their carries back."""
        carry, passes = state
        chosen = jnp.argsort(~carry[0], stable=True)[:slots]
        own = [a[chosen] if flag else a for a, flag in zip(operands, mapped, strict=True)]
        # While other members are waiting, refill as soon as a quarter of the slots are free.
        until = jnp.where(carry[0].sum() > slots, 3 * slots // 4, 0)
        window, passes = run(own, [a[chosen] for a in carry], until, passes)
        merged = [a.at[chosen].set(b) for a, b in zip(carry, window, strict=True)]
        return merged, passes

    return lax.while_loop(
        lambda state: flow.uncounted(state[0][0].any(), state[1]), refill, (carry, jnp.int32(0))
    )
