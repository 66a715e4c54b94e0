"""What the KKT test has found at a point, with a checksum of the problem that it holds for."""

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
    """An iterate in the user's units, with the same structure after every method."""

    x: Array
    value: Array
    check: Check
    status: Array
    steps: Array
    evaluations: Evaluations
    max_steps: Array
    tol: Array
    units: Units
    offset: Array | None  # from x to the solution of the problem whose kinks were smoothed
    checksum: Any  # of the problem, if the record is for a state

    @staticmethod
    def of(stated: Form, iterate: Iterate, checksum: Array | None = None) -> "Record":
        scale, noise, widths = iterate.units
        widths = widths or stated.functions.widths
        return Record(
            iterate.x,
            iterate.value,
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
        """Whether a flat request has exactly its x and its multipliers."""
        own = self.check.multipliers
        if request.multipliers is None or (self.x.shape, own.shape) != ((form.n,), (form.m,)):
            return flag(False)
        # The excess of a soft constraint is no part of a state, so it is not compared.
        here, there = (ravel(form.functions.variables(a.x), form.dtype) for a in (self, request))
        return (here == there).all() & ((own == request.multipliers) | ~xp.isfinite(own)).all()


def as_words(number: int) -> np.ndarray:
    """A number of 64 bits as two of 32, which JAX can hold whatever its settings."""
    return np.array(divmod(number % 2**64, 2**32), np.uint32)


def checksum_of(stated: Form) -> Array:
    """Two words that change with the problem's functions, its data and its limits."""
    numbers = *stated.functions.given, stated.limits.low, stated.limits.high
    return call_routine(_checksum, _checksum, numbers) ^ as_words(stated.layout.digest)


def _checksum(arrays: PyTree) -> Array:
    total = jnp.zeros(2, np.uint32)
    for words in map(_words_in, arrays):
        places = jnp.arange(1, words.size + 1, dtype=np.uint32)[None] * MIXERS[:, None]
        total = _mixed(total + _mixed(words[None] ^ places).sum(axis=1, dtype=np.uint32))
    return total


def _words_in(array: Array) -> Array:
    array = replicated(jax.random.key_data(array) if is_key(array) else array)
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag])
    if array.dtype.itemsize < 4:
        array = array.astype(np.float32)
    return lax.bitcast_convert_type(array, np.uint32).ravel()


def _mixed(words: Array) -> Array:
    for mixer in MIXERS:
        words = (words ^ (words >> 16)) * mixer
    return words ^ (words >> 16)
