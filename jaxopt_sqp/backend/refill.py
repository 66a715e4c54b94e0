"""A vectorised loop over a batch in which finished members give up their slots."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# A batch up to this size advances as a whole: fewer members would leave an accelerator idle.
MIN_SLOTS = 1024
# A larger batch advances this share of its members at a time.
MEMBERS_PER_SLOT = 8


def slots_for(size: int) -> int:
    """A size that is not known when the batch is exported advances as a whole."""
    if not isinstance(size, int):
        return size
    return min(size, max(MIN_SLOTS, size // MEMBERS_PER_SLOT))


def refill_loop(
    advance: Callable[[Sequence[Any], list[Array]], list[Array]],
    operands: Sequence[Any],
    mapped: Sequence[bool],
    carry: list[Array],
    slots: int,
) -> tuple[list[Array], Array]:
    """Apply `advance(operands, carry)` to each member until its `carry[0]` is false.

    Returns the final carries, and how many vectorised steps of `slots` members that took.
    """
    step = jax.vmap(advance, ([0 if flag else None for flag in mapped], 0))

    def run(operands: Any, carry: list[Array], until: Any, passes: Array) -> tuple[Any, Array]:
        def body(state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
            old, passes = state
            keep = jax.vmap(lambda running, a, b: jnp.where(running, a, b))
            new = step(list(operands), old)
            return [keep(old[0], a, b) for a, b in zip(new, old, strict=True)], passes + 1

        return lax.while_loop(lambda state: state[0][0].sum() > until, body, (carry, passes))

    if slots == carry[0].shape[0]:
        return run(operands, carry, 0, jnp.int32(0))

    def refill(state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        carry, passes = state
        chosen = jnp.argsort(~carry[0], stable=True)[:slots]
        own = [a[chosen] if flag else a for a, flag in zip(operands, mapped, strict=True)]
        # While others wait, come back as soon as a quarter of the slots are free.
        until = jnp.where(carry[0].sum() > slots, 3 * slots // 4, 0)
        window, passes = run(own, [a[chosen] for a in carry], until, passes)
        merged = [a.at[chosen].set(b) for a, b in zip(carry, window, strict=True)]
        return merged, passes

    return lax.while_loop(lambda state: state[0][0].any(), refill, (carry, jnp.int32(0)))
