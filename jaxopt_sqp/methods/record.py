"""The record of the last KKT test, with a checksum of the problem on which the test was made.

A `State` carries a record. By comparing the two, a later step can tell whether the user has changed
the point or the problem, and `solve` can tell whether a reported success really passed the test. A
*form* is a problem's functions and limits on flat vectors, and `stated` is the form in the user's
own units.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import PyTree, flag
from jaxopt_sqp.backend.host import is_key
from jaxopt_sqp.backend.sharding import replicated
from jaxopt_sqp.methods.iterate import Iterate, Request
from jaxopt_sqp.methods.nonsmooth.smoothing import as_smoothed
from jaxopt_sqp.optimality.residuals import Check
from jaxopt_sqp.problem.inputs import ravel
from jaxopt_sqp.problem.point import Units
from jaxopt_sqp.problem.solution import Evaluations, Status
from jaxopt_sqp.traces.routines import call_routine

# The two odd multipliers of MurmurHash3's finaliser, which spreads each bit over a whole word.
MIXERS = np.array([0x85EBCA6B, 0xC2B2AE35], np.uint32)


class Record(NamedTuple):
    """A summary of an iterate in the user's units, with the same structure for every method."""

    x: Array
    value: Array
    constraints: Array
    check: Check  # the residuals, the multipliers and the verdict of the KKT test
    status: Array
    steps: Array
    evaluations: Evaluations
    max_steps: Array
    tol: Array
    units: Units  # the variables' scales, the noise of finite differences, and the kinks' widths
    # The step from x to the solution of the problem whose kinks were smoothed. It is None if the
    # problem has no kinks to smooth.
    offset: Array | None
    checksum: Any  # the problem's `checksum_of` if the record belongs to a state, or else None

    @staticmethod
    def of(stated: Form, iterate: Iterate, checksum: Array | None = None) -> "Record":
        scale, noise, widths = iterate.units
        widths = widths or stated.functions.widths
        return Record(
            iterate.x,
            iterate.value,
            iterate.constraints,
            iterate.check,
            iterate.status,
            iterate.steps,
            iterate.evaluations,
            iterate.max_steps,
            iterate.criteria.tol,
            Units(scale, None if iterate.units.step is None else noise, widths),
            widths and as_smoothed(iterate).x - iterate.x,
            checksum,
        )

    @property
    def running(self) -> Array:
        return (self.status == Status.MAX_STEPS.value) & (self.steps < self.max_steps)

    def is_at(self, form: Form, request: Request) -> Array:
        """Return whether a flat request has exactly the x and the multipliers of this record."""
        own = self.check.multipliers
        if request.multipliers is None or (self.x.shape, own.shape) != ((form.n,), (form.m,)):
            return flag(False)
        # A state does not show the extra variables that measure by how much soft constraints are
        # exceeded, so those are left out of the comparison.
        here, there = (ravel(form.functions.variables(a.x), form.dtype) for a in (self, request))
        return (here == there).all() & ((own == request.multipliers) | ~xp.isfinite(own)).all()


def as_words(number: int) -> np.ndarray:
    """Split a 64-bit number into two 32-bit words, which JAX can hold even without x64."""
    return np.array(divmod(number % 2**64, 2**32), np.uint32)


def checksum_of(stated: Form) -> Array:
    """Return a checksum of the problem's functions, data and limits, as two 32-bit words."""
    numbers = *stated.functions.given, stated.limits.low, stated.limits.high
    return call_routine(_checksum, _checksum, numbers) ^ as_words(stated.layout.digest)


def _checksum(arrays: PyTree) -> Array:
    """Hash a sequence of arrays to two words that depend on each entry and on its position."""
    total = jnp.zeros(2, np.uint32)
    for words in map(_words_in, arrays):
        places = jnp.arange(1, words.size + 1, dtype=np.uint32)[None] * MIXERS[:, None]
        total = _mixed(total + _mixed(words[None] ^ places).sum(axis=1, dtype=np.uint32))
    return total


def _words_in(array: Array) -> Array:
    """Return the contents of an array of any dtype as a flat vector of 32-bit words."""
    array = replicated(jax.random.key_data(array) if is_key(array) else array)
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag])
    if array.dtype.itemsize < 4:
        array = array.astype(np.float32)
    return lax.bitcast_convert_type(array, np.uint32).ravel()


def _mixed(words: Array) -> Array:
    """Scramble each word with shifts and multiplications, after MurmurHash3's finaliser."""
    for mixer in MIXERS:
        words = (words ^ (words >> 16)) * mixer
    return words ^ (words >> 16)
