"""The statements that people try first work, and likely slips get a warning or an error."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxopt_sqp as jsqp
from jaxopt_sqp import Problem, le, solve
from jaxopt_sqp.control import ControlProblem, per_stage

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TABLE = pd.DataFrame({"t": [0, 1, 2, 3], "y": [1.0, 3, 5, 7], "site": list("abcd")})


def near(target):
    return lambda v: sum(((a - target) ** 2).sum() for a in jax.tree.leaves(v))


def line_misfit(p, table):
    return ((table.y - p[0] - p[1] * table["t"]) ** 2).sum()


def test_bounds_for_some_names_may_be_nested_and_one_sided():
    bounds = {"wing": {"span": (1, 30)}, "ribs": (None, np.array([40, 60]))}
    start = {"wing": {"span": 2.0, "chord": 2.0}, "ribs": np.ones(2), "tail": 2.0}
    x = solve(Problem(near(50), bounds=bounds), start).x
    found = x["wing"]["span"], x["wing"]["chord"], *x["ribs"], x["tail"]
    np.testing.assert_allclose(found, [30, 50, 40, 50, 50])


def test_an_empty_dict_is_no_bounds():
    assert jsqp.certify(Problem(near(0), bounds={}), np.zeros(2)).verdict == jsqp.Verdict.MINIMUM


def test_a_bound_by_name_can_be_differentiated():
    def span(most):
        return solve(Problem(near(50), bounds={"span": (1, most)}), {"span": 2.0, "b": 0.0}).x

    assert jax.jvp(span, (30.0,), (1.0,))[1] == pytest.approx({"span": 1, "b": 0})


def test_bounds_by_name_show_multistart_the_variables():
    problem = Problem(near(5), bounds={"a": (None, 2), "b": (0, None)})
    best = jsqp.multistart(problem, key=jax.random.key(0), count=2).best
    assert best.x == pytest.approx({"a": 2, "b": 5})


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"spam": (1, 30)}, r"'spam', which x does not have. Its names are \['span'\]"),
        ({"span": (30, 1)}, r"bounds\['span'\]` is above"),
        ({"span": 30}, r"bounds\['span'\]` must be a pair"),
    ],
)
def test_bad_bounds_by_name_are_refused(bounds, message):
    with pytest.raises(ValueError, match=message):
        solve(Problem(near(0), bounds=bounds), {"span": 2.0})


def test_a_control_problem_takes_bounds_by_name_and_a_series_per_stage():
    problem = ControlProblem(
        lambda x, u, drift: x + u["push"] + drift,
        lambda x, u, _: (u["push"] - 5) ** 2 + (u["free"] - 5) ** 2,
        initial_state=0.0,
        horizon=2,
        input_bounds={"push": (-1, 1)},
        args=(per_stage(pd.Series([0.1, 0.2, 0.3])),),
    )
    plan = solve(problem, problem.rollout({"push": np.zeros(2), "free": np.zeros(2)})).x
    np.testing.assert_allclose([*plan.states, *plan.inputs["free"]], [0, 1.1, 2.3, 5, 5], atol=1e-6)


def test_a_data_frame_in_args_keeps_its_labels_and_its_own_methods():
    np.testing.assert_allclose(solve(Problem(line_misfit, args=TABLE), [0, 0]).x, [1, 2])
    spread = Problem(lambda x, table: (x - table[table.site != "a"].y.std()) ** 2, args=TABLE)
    assert solve(spread, 0.0).x == pytest.approx(2)  # NumPy's `std` would give 1.63


def test_a_data_frame_works_in_fits_and_in_multistart():
    fit = Problem(jsqp.sum_of_squares(lambda p, d: d.y - p[0] - p[1] * d.t), args=TABLE)
    np.testing.assert_allclose(jsqp.multistart(fit, [[0, 0], [5, 5]]).best.x, [1, 2])


def test_a_solve_sees_a_data_frame_as_it_is_now():
    problem = Problem(line_misfit, args=(table := TABLE.copy()))
    solve(problem, [0, 0])
    table["y"] += 10
    np.testing.assert_allclose(solve(problem, [0, 0]).x, [11, 2])


def test_a_data_frame_keeps_its_attrs_and_works_in_a_rollout():
    doubling = pd.DataFrame(2 * np.eye(2))
    doubling.attrs["gain"] = 3.0
    problem = ControlProblem(
        lambda x, u, A: A @ x + A.attrs["gain"] * u,
        lambda x, u, A: u**2,
        np.ones(2),
        1,
        args=doubling,
    )
    np.testing.assert_allclose(problem.rollout(np.ones(1)).states[1], 5)


def test_a_column_of_text_is_refused_as_an_array():
    with pytest.raises(TypeError, match="numeric columns"):
        solve(Problem(lambda x, table: (table @ x).sum(), args=TABLE), np.ones(3))


def test_one_black_box_with_many_results_runs_once_at_each_point():
    calls = []

    def simulate(x):
        calls.append(x.tobytes())
        return {"mass": x.sum(), "stress": np.array([4, 6]) / x, "sway": 1 / x.prod()}

    box = jsqp.black_box(simulate)
    limits = [le(lambda x: box(x)["stress"], 2), le(lambda x: box(x)["sway"], 8)]
    solution = solve(Problem(lambda x: box(x)["mass"], limits, (0.1, 10)), [5.0, 5.0])
    np.testing.assert_allclose(solution.x, [2, 3], rtol=1e-5)
    assert solution.success and len(calls) <= len(set(calls)) + 4  # those check that it repeats


def test_a_black_box_with_many_results_may_give_their_jacobians():
    box = jsqp.black_box(
        lambda x: {"mass": x.sum(), "stress": 4 / x},
        lambda x: {"mass": np.ones(2), "stress": np.diag(-4 / x**2)},
    )
    problem = Problem(lambda x: box(x)["mass"], le(lambda x: box(x)["stress"], 2), (0.1, 10))
    np.testing.assert_allclose(solve(problem, [5.0, 3.0]).x, 2, rtol=1e-6)


@pytest.mark.parametrize("as_dict", [False, True])
def test_a_black_box_that_reads_a_changing_object_is_run_for_each_case(as_dict):
    model = SimpleNamespace(load=0.0)

    def simulate(x, model):
        miss = (x - model.load) ** 2
        return {"miss": miss} if as_dict else miss

    box = jsqp.black_box(simulate)

    def total(x):
        results = []
        for model.load in 1.0, 3.0:
            results.append(box(x, model))
        return sum(jax.tree.leaves(results))

    assert solve(Problem(total), 0.0).x == pytest.approx(2, abs=1e-5)


def test_a_black_box_takes_integers_and_may_return_a_scalar_as_one_entry():
    box = jsqp.black_box(lambda x: (x - 3) ** 2)
    assert box(np.array([1])) == 4
    for objective in box, lambda x: 2 * box(x):
        assert solve(Problem(objective), [0.0]).x == pytest.approx([3], abs=1e-5)


def test_the_shape_of_a_black_box_may_depend_on_a_string_or_a_table():
    box = jsqp.black_box(lambda x, what: x.sum() if what == "mass" else 4 / x)
    problem = Problem(lambda x: box(x, "mass"), le(lambda x: box(x, "stress"), 2), (0.1, 10))
    np.testing.assert_allclose(solve(problem, [5.0, 5.0]).x, 2, rtol=1e-5)
    misses = jsqp.black_box(lambda mean, table: table.y.to_numpy() - mean)
    for count in 2, 4:
        problem = Problem(lambda mean, d: (misses(mean, d) ** 2).sum(), args=TABLE[:count])
        assert solve(problem, 0.0).x == pytest.approx(count, abs=1e-5)


def test_a_black_box_is_not_remembered_from_one_solve_to_the_next():
    target = [1.0]
    box = jsqp.black_box(lambda x: {"miss": (x - target[0]) ** 2, "size": x})
    problem = Problem(lambda x: box(x)["miss"], le(lambda x: box(x)["size"], 9))
    for target[0] in 1.0, 4.0:
        assert solve(problem, 1.0).x == pytest.approx(target[0], abs=1e-5)


def test_an_objective_with_further_outputs_is_told_how_to_get_them():
    with pytest.raises(ValueError, match="compute the others from `solution.x`"):
        solve(Problem(lambda x: (x**2, {"x": x})), 1.0)


def test_scipys_pairs_for_two_variables_get_a_warning():
    with pytest.warns(UserWarning, match=r"read as \(lower, upper\)"):
        solve(Problem(near(3), bounds=((0, 5), (0, 5))), np.ones(2))
    for meant in ((0, 0), (5, 5)), ([1, 2], [1, 5]):
        assert solve(Problem(near(3), bounds=meant), [1.0, 3.0]).success


@pytest.mark.parametrize("holder", [np.array, pd.Series])
def test_an_integer_that_int32_cannot_hold_gets_a_warning(holder):
    problem = Problem(lambda x, a: ((x - a) ** 2).sum(), args=holder([3 * 10**10]))
    with jax.enable_x64(False), pytest.warns(UserWarning, match="30000000000"):
        solve(problem, np.zeros(1))
    assert solve(problem, np.zeros(1)).x == pytest.approx(3e10)


def test_constraints_that_share_a_loops_variable_get_a_warning():
    with pytest.warns(UserWarning, match="lambda x, k=k"):
        Problem(None, [le(lambda x: x[k], 1) for k in range(3)])  # noqa: B023
    assert len(Problem(None, [le(lambda x, k=k: x[k], 1) for k in range(3)]).constraints) == 3
    tiers = [jsqp.soft(le(lambda x: TABLE.y @ x, most), most) for most in (1, 2)]
    assert Problem(None, tiers).constraints == tiers


@pytest.mark.compiled
@pytest.mark.parametrize(
    ("read", "index"),
    [
        (lambda x: x[4], 4),
        (lambda x: x[-5], -5),
        (lambda x: x[np.array([1, 2, 3, 4])].sum(), 4),
        (lambda x: x.reshape(1, 4)[0, 6], 6),
        (lambda x: x.reshape(1, 4)[np.array([0, 0]), np.array([1, 7])].sum(), 7),
    ],
)
def test_an_index_out_of_range_gets_a_warning(read, index):
    message = f"index {index} in constraint `limit` is out of range for an axis of length 4"
    with pytest.warns(UserWarning, match=message):
        solve(Problem(near(0), {"limit": le(read, 1)}), np.ones(4), max_steps=0)


def test_indices_that_are_in_range_or_have_a_mode_get_no_warning():
    def read(x):
        padded = x.at[np.array([1, 9])].get(mode="fill", fill_value=0)
        return x[-4] + x[np.array([-1, 3])].sum() + padded.sum() + x.at[9].get(mode="clip")

    assert solve(Problem(near(0), le(read, 1)), np.ones(4)).success


def test_a_tolerance_beyond_float32_gets_a_warning_and_is_not_claimed():
    with pytest.warns(UserWarning, match="jax_enable_x64"):
        solution = solve(Problem(lambda x: jnp.cosh(x - 0.3)), np.float32(0), tol=1e-10)
    assert solution.accuracy >= np.finfo(np.float32).eps
