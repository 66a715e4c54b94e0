"""Least squares beside SciPy and Optimistix: taskset -c 0 python -m benchmarks.fits [NAME ...]

SciPy's `least_squares` gets compiled JAX residuals, and their Jacobian or its pattern. Each direct
fit is timed twice: the first call, which includes compiling, and the best of the later ones.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse

import jaxopt_sqp as jsqp
from benchmarks.timing import first_call, in_turn, seconds

BATCH = 2000


def resonances(rng):
    """Twenty Lorentzian lines on 3,000 points, from rough guesses and within bounds."""
    axis, centres = np.linspace(0, 100, 3000), np.linspace(4, 96, 20) + rng.uniform(-1, 1, 20)

    def curve(p):
        return 1 / (1 + ((axis[:, None] - p[20:40]) / p[40:]) ** 2) @ p[:20]

    seen = curve(np.r_[rng.uniform(1, 9, 20), centres, rng.uniform(0.4, 1.2, 20)])
    seen = np.asarray(seen) + 0.05 * rng.normal(size=3000)
    start = np.r_[np.full(20, 4.0), centres + rng.uniform(-0.5, 0.5, 20), np.ones(20)]
    return lambda p: curve(p) - seen, start, (0, np.inf), None


def oscillation(rng, rows=1_000_000):
    """A damped wave with five parameters, on a million points."""
    times = np.linspace(0, 10, rows)

    def curve(p):
        return p[0] * jnp.exp(-p[1] * times) * jnp.cos(p[2] * times + p[3]) + p[4]

    seen = np.asarray(curve(np.array([2, 0.3, 3, 0.5, 1]))) + 0.1 * rng.normal(size=rows)
    return lambda p: curve(p) - seen, np.array([1, 0.1, 2.8, 0, 0]), (-np.inf, np.inf), None


def survey(rng, side=50):
    """Locate 2,500 stations from the distances between neighbours and four known points."""
    places = np.argwhere(np.ones((side, side))) + rng.uniform(-0.2, 0.2, (side**2, 2))
    grid = np.arange(side**2).reshape(side, side)
    pairs = (grid[1:], grid[:-1]), (grid[:, 1:], grid[:, :-1]), (grid[1:, 1:], grid[:-1, :-1])
    near, far = (np.concatenate([pair[end].ravel() for pair in pairs]) for end in (0, 1))
    known = grid[:: side - 1, :: side - 1].ravel()
    seen = np.hypot(*(places[near] - places[far]).T) + 0.01 * rng.normal(size=len(near))

    def residuals(x):
        x = x.reshape(-1, 2)
        distances = jnp.hypot(*(x[near] - x[far]).T)
        return jnp.concatenate([distances - seen, (x[known] - places[known]).ravel()])

    stations = scipy.sparse.eye(side**2, format="csr")
    rows = [stations[near] + stations[far], stations[known.repeat(2)]]
    pattern = scipy.sparse.kron(scipy.sparse.vstack(rows), np.ones((1, 2)))
    return residuals, np.argwhere(np.ones((side, side))).ravel() * 1.0, (-np.inf, np.inf), pattern


def direct(make):
    residuals, start, bounds, pattern = make(np.random.default_rng(0))
    problem = jsqp.Problem(jsqp.sum_of_squares(residuals), bounds=bounds)
    values = jax.jit(residuals)
    slopes = jax.jit(jax.jacfwd(residuals)) if pattern is None else "2-point"

    def ours():
        found = jsqp.solve(problem, start)
        return found.value if found.success else np.nan

    def theirs():
        options = {"jac_sparsity": pattern, "max_nfev": 100}
        return 2 * scipy.optimize.least_squares(values, start, slopes, bounds, **options).cost

    first = [first_call(run)[0] for run in (ours, theirs)]
    (later, value), (peer, cost) = in_turn(ours, theirs, rounds=2)
    times = f"{first[0]:.1f}, {first[1]:.1f} | {later:.2f}, {peer:.2f}"
    print(f"| `{make.__name__}` | {len(start):,} | {times} | {value:.6g}, {cost:.6g} |")


def relaxations():
    """A batch of inversion-recovery curves in float32. Only our fit has bounds."""
    import optimistix

    rng, delays = np.random.default_rng(0), np.geomspace(0.05, 5, 12, dtype=np.float32)

    def residuals(p, seen):
        return p[0] * (1 - p[1] * jnp.exp(-delays / p[2])) - seen

    def ours(seen):
        problem = jsqp.Problem(jsqp.sum_of_squares(residuals), bounds=(0.01, 10), args=(seen,))
        found = jsqp.solve(problem, start)
        return jnp.where(found.success, found.x, np.nan)

    def theirs(seen):
        method = optimistix.LevenbergMarquardt(1e-4, 1e-6)
        return optimistix.least_squares(residuals, method, start, seen, throw=False).value

    with jax.enable_x64(False):
        start, truth = jnp.array([1, 2, 1.0]), rng.uniform([0.5, 1.7, 0.2], [2, 2, 3], (BATCH, 3))
        noise = np.float32(0.02 * rng.normal(size=(BATCH, 12)))
        batch = jax.vmap(residuals)(np.float32(truth), noise)
        for name, fit in ("ours", ours), ("Optimistix", theirs):
            compiling, run = first_call(
                lambda fit=fit: jax.jit(jax.vmap(fit)).lower(batch).compile()
            )
            time, found = seconds(run, batch)
            good = ((jax.vmap(residuals)(found, batch) ** 2).sum(1) <= (noise**2).sum(1)).mean()
            each = time / BATCH * 1e6
            print(
                f"relaxations, {name}: {each:.1f} µs, {good:.1%} good, {compiling:.1f} s to compile"
            )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or ("resonances", "oscillation", "survey", "relaxations"):
        relaxations() if name == "relaxations" else direct(globals()[name])
