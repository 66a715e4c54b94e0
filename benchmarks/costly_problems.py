"""Models whose functions are costly, or whose Hessians are dense."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_sqp as jsqp

jax.config.update("jax_enable_x64", True)


class Costly(NamedTuple):
    """Minimise the objective within the bounds, with any `limit` at most zero."""

    objective: Callable
    start: np.ndarray
    bounds: tuple[float, float] = (-np.inf, np.inf)
    limit: Callable | None = None

    def problem(self, most=0.0):
        return jsqp.Problem(
            self.objective, jsqp.le(self.limit, most) if self.limit else (), self.bounds
        )


def heat_sink(side=32):
    """Where to put a good conductor in a third of a heated plate that is cooled at one spot."""
    cells = np.arange(side**2).reshape(side, side)
    near = np.r_[cells[1:].ravel(), cells[:, 1:].ravel()]
    far = np.r_[cells[:-1].ravel(), cells[:, :-1].ravel()]
    cooling = np.diag(np.isin(cells.ravel(), cells[0, side // 2 - 2 : side // 2 + 2]).astype(float))

    def mean_temperature(x):
        own = 1e-2 + x**1.5
        links = (own[near] + own[far]) / 2
        matrix = jnp.zeros_like(cooling).at[near, far].add(-links).at[far, near].add(-links)
        matrix = matrix - jnp.diag(matrix.sum(axis=1)) + cooling
        return jnp.linalg.solve(matrix, np.full(side**2, side**-2.0)).mean()

    return Costly(mean_temperature, np.full(side**2, 0.3), (1e-3, 1), lambda x: x.mean() - 1 / 3)


def classifier(width):
    """A network with one hidden layer, whose mean score on some of the data is limited."""
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(400, 16))
    signs = np.sign(inputs[:, 0] * inputs[:, 1] + inputs[:, 2] + 0.5 * rng.normal(size=400))

    def scores(weights):
        table = weights.reshape(18, width)
        return jnp.tanh(inputs @ table[:16] + table[16]) @ table[17]

    def loss(weights):
        return jnp.log1p(jnp.exp(-signs * scores(weights))).mean() + 2e-3 * weights @ weights

    def limit(weights):
        return jax.nn.sigmoid(scores(weights)[inputs[:, 2] > 0]).mean() - 0.55

    return Costly(loss, rng.normal(size=18 * width) / width**0.5, limit=limit)


def deblurring(size, limited=False):
    """A signal between zero and one, seen through a low-pass filter and noise."""
    rng, gains = np.random.default_rng(0), 1 / (1 + (20 * np.fft.rfftfreq(size)) ** 2)

    def blurred(x):
        return jnp.fft.irfft(gains * jnp.fft.rfft(x), size)

    truth = np.repeat(rng.uniform(-0.5, 1.5, size // 10).clip(0, 1), 10)
    seen = np.asarray(blurred(truth)) + 0.02 * rng.normal(size=size)

    def misfit(x):
        return ((blurred(x) - seen) ** 2).sum() + 2e-3 * (jnp.diff(x) ** 2).sum()

    limit = (lambda x: (x**2).mean() - 0.35) if limited else None
    return Costly(misfit, np.full(size, 0.5), (0, 1), limit)


def kriging(points=500):
    """The likelihood of a Gaussian process, by the logarithms of its six parameters."""
    rng = np.random.default_rng(0)
    places = rng.uniform(-1, 1, (points, 4))
    seen = np.cos(3 * places[:, 0]) * places[:, 1] + 0.05 * rng.normal(size=points)
    squares = (places[:, None] - places[None]) ** 2

    def surprise(logs):
        covariance = jnp.exp(logs[4] - squares @ jnp.exp(logs[:4])) + jnp.exp(logs[5]) * np.eye(
            points
        )
        root = jnp.linalg.cholesky(covariance)
        whitened = jax.scipy.linalg.solve_triangular(root, seen, lower=True)
        return whitened @ whitened / 2 + jnp.log(jnp.diag(root)).sum()

    return Costly(surprise, np.zeros(6), (-9, 4))


def reservoir(days=4000):
    """Releases that follow a demand, from a leaking lake that must end half full."""
    seasons = 2 * np.pi * np.arange(days) / 365
    inflow, demand = 1 + 0.8 * np.sin(seasons), 1.1 + 0.3 * np.cos(seasons)

    def levels(releases):
        def day(level, flow):
            return (level := level + (flow - 0.2 * level**2) / 200), level

        return jax.lax.scan(day, 0.5, inflow - releases)[1]

    def cost(releases):
        return ((releases - demand) ** 2 + 2 * (levels(releases) - 0.6) ** 2).mean()

    return Costly(cost, np.ones(days), (0.3, 1.3), lambda releases: 0.5 - levels(releases)[-1])


MODELS = {
    "heat_sink": heat_sink,
    "classifier": partial(classifier, 300),
    "deblurring": partial(deblurring, 50_000),
    "kriging": kriging,
    "reservoir": reservoir,
}
