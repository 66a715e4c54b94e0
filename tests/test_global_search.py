"""The global search reaches known minima, and many solutions are told apart in any units."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import DISK

import jaxopt_sqp as jsqp
from jaxopt_sqp import Problem, Status, global_search, map_batch, multistart, plot, solve
from jaxopt_sqp.exploring.moves import SWAP, Chance, Groupings, Space, moved

KEY = jax.random.key(0)


def ripples(x, shift=0.5):
    """Rastrigin's function, whose lowest minimum is zero where every variable is at the shift."""
    return ((x - shift) ** 2 + 10 - 10 * jnp.cos(2 * np.pi * (x - shift))).sum()


RIPPLES = Problem(ripples, bounds=(np.full(4, -5.0), 5))


@pytest.mark.slow
def test_it_finds_the_lowest_of_ten_thousand_minima_and_the_same_again():
    found = global_search(RIPPLES, KEY, 3000, target=1e-8)
    assert found.best.success and len(found.labels) < 3000
    np.testing.assert_allclose(found.best.x, 0.5, atol=1e-6)
    again = global_search(RIPPLES, KEY, 40)
    np.testing.assert_array_equal(again.starts[:32], found.starts[:32])
    assert again.solutions.x.shape == (40, 4)
    heights = plot.convergence(found).lines[0].get_ydata()
    assert heights[-1] == found.best.value and (np.diff(heights) <= 0).all()


def test_a_callback_and_a_progress_bar(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("jaxopt_sqp.progress.SECONDS_BEFORE_PROGRESS", 0)
    seen = []
    found = global_search(
        RIPPLES,
        KEY,
        starts=np.full((1, 4), 0.6),
        callback=lambda a: seen.append(a) or len(seen) == 2,
    )
    assert [len(a.labels) for a in seen] == [16, 32] and "solves" in capsys.readouterr().err
    assert found.solutions.value[0] < 1e-10  # from the given start


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [(1e-6, 1e6), (1e-9, None)], ids=["many decades", "no bound"])
def test_far_and_tiny_values_are_searched(bounds):
    """In the logarithm of x, it has a minimum near each whole number."""
    lowest = -4.0 if bounds[1] else 4.0
    problem = Problem(lambda x: ripples(jnp.log10(x), lowest), bounds=bounds)
    found = global_search(problem, KEY, 3000, target=1e-6, centre=np.ones(2))
    np.testing.assert_allclose(found.best.x, 10**lowest, rtol=1e-3)


@pytest.mark.slow
def test_by_default_it_stops_when_nothing_better_turns_up():
    found = global_search(
        Problem(lambda x: ((x * x - 1) ** 2 + x / 10).sum()), KEY, centre=np.zeros(2)
    )
    assert 256 <= len(found.labels) < 600 and (found.best.x < -1).all()


@pytest.mark.slow
def test_failed_solves_lead_to_a_feasible_point():
    """Most starts end at a local minimum of the violation."""
    rare = Problem(lambda x: x @ x, jsqp.le(ripples, 0.5), RIPPLES.bounds)
    found = global_search(rare, KEY, 3000, target=2.0, method=jsqp.SQP())
    assert found.best.success and found.solutions.success.mean() < 0.5


@pytest.mark.slow
def test_a_cluster_reaches_its_published_energy():
    """Wales and Doye (1997) give it for 19 atoms."""
    first, second = np.triu_indices(19, 1)

    def energy(x):
        sixth = ((x[first] - x[second]) ** 2).sum(axis=1) ** -3
        return 4 * (sixth * (sixth - 1)).sum()

    cluster = Problem(energy, bounds=(np.full((19, 3), -2.5), 2.5))
    found = global_search(cluster, KEY, 3000, target=-72.659)
    np.testing.assert_allclose(found.best.value, -72.659782, atol=1e-5)


@pytest.mark.slow
@pytest.mark.compiled
def test_under_jit_vmap_and_grad_in_float32():
    def best(shift):
        problem = Problem(lambda x: ripples(x, shift) + 1, bounds=(np.full(3, -5.0), 5))
        found = global_search(problem, KEY, 3000, target=1.001)
        return found.best.x.sum(), found

    with jax.enable_x64(False):
        slopes, found = jax.jit(jax.vmap(jax.grad(best, has_aux=True)))(jnp.array([0.3, -2.0]))
    np.testing.assert_allclose(found.best.x, np.repeat([[0.3], [-2]], 3, axis=1), atol=1e-3)
    np.testing.assert_allclose(slopes, 3, rtol=1e-3)
    assert (found.solutions.status[:, -1] == Status.STOPPED).all()


@pytest.mark.slow
def test_on_two_devices():
    found = global_search(RIPPLES, KEY, 4000, target=1e-8, mesh=jax.make_mesh((2,), ("batch",)))
    np.testing.assert_allclose(found.best.x, 0.5, atol=1e-6)


def test_a_swap_exchanges_the_same_rows_of_every_leaf():
    x = jnp.arange(9.0)
    groupings = Groupings.of({"centres": np.zeros((3, 2)), "radii": np.zeros(3)})
    chance = Chance(jnp.zeros((3, 9)), jnp.zeros(9), jnp.zeros(6))
    found = moved(
        Space(0 * x, 0 * x + 9, x, groupings), jnp.int32(SWAP + 2), jnp.stack([x] * 3), chance, 1.0
    )
    np.testing.assert_array_equal(found, [2, 3, 0, 1, 4, 5, 7, 6, 8])


def test_misuse():
    with pytest.raises(ValueError, match="at least 1"):
        global_search(RIPPLES, KEY, 0)
    with pytest.raises(ValueError, match="typical x as `centre`"):
        global_search(Problem(ripples), KEY)
    with pytest.raises(ValueError, match="`callback` cannot run under"):
        jax.jit(lambda key: global_search(RIPPLES, key, callback=print))(KEY)


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e6])
@pytest.mark.parametrize("tilt", [0.0, 0.1])
def test_two_minima_are_told_apart_in_any_units(unit, tilt):
    wells = Problem(
        lambda x, unit, tilt: ((x / unit) ** 2 - 1) ** 2 + tilt * x / unit, args=(unit, tilt)
    )
    found = multistart(wells, unit * np.array([-1.5, -0.8, 0.7, 1.2, 1.4]))
    assert sorted(found.hits.tolist()) == [2, 3]
    assert ("at 2 points" in str(found)) == (tilt == 0)


def test_distant_starts_and_a_large_offset_hide_no_minimum():
    wells = Problem(lambda x, tilt: (x**2 - 1) ** 2 + tilt * (x + 1e4), args=np.float32(0))
    assert multistart(wells, np.float32([-1e4, -3, 2, 1e4])).hits.tolist() == [2, 2]
    tilted = multistart(wells.replace(args=np.float32(0.1)), np.float32([-2, 2]))
    assert "999.899" in str(tilted) and "1000.09" in str(tilted)


def test_members_cannot_change_what_they_share():
    def member(target, shared):
        shared["offset"] += 1
        problem = Problem(lambda x: (x - target - shared["offset"].at[0].get()) ** 2)
        return solve(problem, 0.0).x

    shared = {"offset": np.zeros(1)}
    np.testing.assert_allclose(map_batch(member, np.arange(3.0), shared), [1, 2, 3])
    assert shared["offset"] == 0


def test_variables_with_leaves_that_are_not_numbers_are_printed():
    problem, centre = Problem(lambda p: p["link"](p["x"] - 1)), {"link": jnp.square, "x": 0.0}
    assert "4 of 4 starts solved" in str(multistart(problem, key=KEY, count=4, centre=centre))


def test_a_valley_is_printed_once():
    found = multistart(Problem(lambda x: (x @ x - 1) ** 2), key=KEY, count=20, centre=np.zeros(2))
    assert str(found).count(" points") == 1 and len(found.hits) > 10


def test_a_few_members_compile_no_solver(compilations):
    targets = np.array([[3.0, 4], [0.1, 0.2]])
    found = map_batch(lambda t: solve(DISK.replace(args=(t,)), jnp.zeros(2)).x, targets)
    np.testing.assert_allclose(found, [[0.6, 0.8], [0.1, 0.2]], atol=1e-8)
    assert compilations and not any("lambda" in name or "program" in name for name in compilations)


@pytest.mark.slow
def test_a_member_with_bad_numbers_gets_a_status():
    starts = np.array([[0.0, 0], [np.nan, 0]])
    found = map_batch(lambda start: solve(DISK, start).status, starts)
    assert found.tolist() == [Status.SOLVED, Status.INVALID_INPUT]


def test_a_search_ends_at_the_solve_that_reaches_its_target():
    bowl, seen = Problem(lambda x: ((x - 1) ** 2).sum(), bounds=(np.zeros(2), 3)), []
    found = global_search(bowl, KEY, 3000, target=1e-8, callback=seen.append)
    assert len(found.labels) == len(found.starts) == len(seen) == 1
    np.testing.assert_allclose(found.best.x, 1, atol=1e-6)
