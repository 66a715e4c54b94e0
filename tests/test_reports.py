"""What a result says of a model that does not work, and how it is laid out."""

import pickle
from html.parser import HTMLParser

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import METHODS

import jaxopt_sqp as jsqp
from jaxopt_sqp import Problem, Status, certify, eq, ge, le, soft, solve

CLIMB = Problem(
    lambda v: (v["a"] - 3) ** 2 + (v["b"] - 3) ** 2,
    {"ok": le(lambda v: v["a"], 4), "climb": ge(lambda v: jnp.sqrt(v["a"] - 2), 1)},
)
AT_A_NAN = {"a": 1.0, "b": 1.0}


def words(result):
    """The report on one line, so that a test does not depend on where its sentences wrap."""
    return " ".join(str(result).split())


def rows(result, header):
    """The cells of the printed table whose header starts with these words."""
    block = str(result).split(f"\n  {header} ")[1].split("\n\n")[0]
    return [[a.strip() for a in line.split("  ") if a] for line in block.splitlines()[1:]]


def chain_with_a_conflict(unit=1.0):
    """`cap` contradicts `floor` through the bound on x[1]. The other rows can all be met."""
    limits = {f"link {k}": ge(lambda x, k=k: x[k + 1] - x[k] ** 2 / 10, 1) for k in range(1, 7)}
    limits["floor"] = ge(lambda x: unit * (x[0] - x[1]), unit * 6250)
    limits["cap"] = le(lambda x: x[0], 1200)
    limits["load"] = ge(lambda x: x[0] - 900 * jnp.sqrt(x[2:]).sum())
    return Problem(lambda x: x.sum(), limits, (1e-3, None))


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_a_value_that_is_not_finite_is_named(method):
    solution = solve(CLIMB, AT_A_NAN, method)
    assert solution.status == Status.NON_FINITE
    assert "The value is NaN or infinite for climb." in words(solution)


def test_an_objective_that_a_barrier_has_not_evaluated_is_not_blamed():
    solution = solve(CLIMB, {"a": 2.5, "b": 1.0}, jsqp.Barrier(), max_steps=0)
    assert rows(solution, "most violated")[0][0] == "climb" and "NaN" not in words(solution)


def test_only_the_entries_that_are_not_finite_are_named():
    problem = Problem(lambda x: jnp.log(x[0]), {"roots": le(jnp.sqrt, 9)})
    text = words(solve(problem, [-1.0, 1.0, -1.0]))
    assert "for the objective and roots[0] and roots[2]." in text


def test_a_derivative_that_is_not_finite_names_its_function_and_its_variable():
    data = np.array([1.0, np.nan, 3.0])
    problem = Problem(lambda v: jnp.nansum((v["level"] * data - 2) ** 2) + v["other"] @ v["other"])
    text = words(solve(problem, {"level": 1.0, "other": np.ones(30)}))
    assert "The derivative by x['level'] is NaN or infinite for the objective." in text


def test_certify_names_a_nan_and_does_not_blame_the_library(recwarn):
    certificate = certify(CLIMB, AT_A_NAN)
    assert certificate.verdict == jsqp.Verdict.INFEASIBLE
    assert "NaN or infinite for climb" in words(certificate) and not recwarn.list


def test_certify_does_not_blame_the_library_for_a_hessian_that_does_not_exist(recwarn):
    certificate = certify(Problem(lambda x: (abs(x) ** 1.5).sum()), np.zeros(2))
    assert not certificate.differentiable and not recwarn.list


def test_the_most_violated_constraint_comes_first_in_any_units():
    """At x = 1, `far` needs a move of 9 and `near` one of 1, although its value is far larger."""
    limits = {
        "easy": le(lambda x: x[0], 5),
        "far": ge(lambda x: 1e-3 * x[0], 1e-2),
        "near": ge(lambda x: 1e3 * x[1], 2e3),
    }
    solution = solve(Problem(lambda x: x @ x, limits), np.ones(2), max_steps=0)
    assert rows(solution, "most violated") == [
        ["far", "0.001", "0.01", "0.009"],
        ["near", "1000", "2000", "1000"],
    ]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_a_conflict_is_small_and_does_not_depend_on_units(unit, dtype):
    solution = solve(chain_with_a_conflict(unit), np.ones(8, dtype))
    assert solution.status == Status.INFEASIBLE
    assert sorted(solution.conflicts[:2]) == ["cap", "floor"]
    assert solution.conflicts[2:] == ["lower bound on x[1]"]


def test_equalities_that_play_no_part_are_left_out_of_a_conflict():
    limits = {f"link {k}": eq(lambda x, k=k: x[k + 1] - x[k] ** 2 / 9, 1) for k in range(3)}
    limits |= {"one": eq(lambda x: x[3] + x[4], 1), "three": eq(lambda x: x[3] + x[4], 3)}
    assert sorted(solve(Problem(lambda x: x @ x, limits), np.ones(5)).conflicts) == ["one", "three"]


def test_a_stored_solution_keeps_its_small_conflict():
    stored = pickle.loads(pickle.dumps(solve(chain_with_a_conflict(), np.ones(8))))
    assert sorted(stored.conflicts) == ["cap", "floor", "lower bound on x[1]"]


def test_a_conflict_is_not_searched_for_in_data_that_have_changed_since():
    """With the later data, `wide` and `floor` would conflict."""
    width = np.full(64, 9.0)
    limits = {
        "cap": le(lambda x, _: x**2, 1),
        "floor": ge(lambda x, _: x, 2),
        "wide": le(lambda x, width: x - width.mean()),
    }
    solution = solve(Problem(None, limits, args=(width,)), 0.5)
    width[:] = 0
    assert sorted(solution.conflicts) == ["cap", "floor"]


def test_a_conflict_that_was_stored_without_its_values_does_not_make_them_up():
    solution = solve(Problem(None, {"low": le(jnp.sum, 10), "high": ge(jnp.sum, 20)}), np.ones(2))
    old = object.__new__(jsqp.Solution)
    old.__setstate__({name: a for name, a in vars(solution).items() if not name.startswith("_")})
    assert sorted(rows(old, "in conflict")) == [[a, "unknown", "unknown"] for a in ("high", "low")]


@pytest.mark.slow
def test_a_solution_from_jit_names_its_constraints_too():
    assert "for climb." in words(jax.jit(solve)(CLIMB, AT_A_NAN))
    limits = {"low": le(jnp.sum, 1), "high": ge(jnp.sum, 2), "idle": le(lambda x: x @ x, 99)}
    solution = jax.jit(solve)(Problem(lambda x: x @ x, limits), jnp.zeros(2))
    assert sorted(row[0] for row in rows(solution, "in conflict")) == ["high", "low"]


@pytest.mark.parametrize("use", [jnp.round, jax.lax.stop_gradient, lambda _: 0.0])
def test_a_variable_with_no_effect_is_named(use):
    problem = Problem(lambda v: (use(v["teeth"]) - 7) ** 2 + (v["b"] - 2) ** 2)
    assert "no effect of x['teeth'] on" in words(solve(problem, {"teeth": 1.0, "b": 1.0}))


def test_a_variable_at_its_minimum_or_fixed_is_not_said_to_have_no_effect():
    problem = Problem(lambda v: v["a"] ** 2 + (v["b"] - 2) ** 2, bounds={"c": (1, 1)})
    assert "effect" not in words(solve(problem, {"a": 0.0, "b": 1.0, "c": 1.0}))


def test_a_variable_that_has_come_to_a_plateau_or_a_distant_bound_gets_no_note():
    assert "effect" not in words(solve(Problem(lambda x: jnp.maximum(1 - x, 0) ** 3), -1.0))
    assert "far away" not in words(solve(Problem(lambda x: -x, bounds=(0, 2e11)), 1.0))


def test_a_soft_constraint_is_not_blamed_for_a_failure():
    limits = {"wish": soft(ge(lambda x: x[0], 1e7), 1), "must": ge(lambda x: x[1], 0.9)}
    solution = solve(Problem(lambda x: x @ x, limits, (-1, 1)), np.zeros(2), max_steps=0)
    assert [row[0] for row in rows(solution, "most violated")] == ["must"]


def test_a_random_key_among_the_variables_is_left_out():
    solution = solve(Problem(lambda v: (v["a"] - 1) ** 2), {"a": 0.0, "key": jax.random.key(0)})
    assert rows(solution, "variable") == [["x['a']", "1"]]


def test_a_variable_that_runs_away_is_named():
    solution = solve(Problem(lambda v: v["a"] ** 2 - v["span"]), {"a": 1.0, "span": 1.0})
    assert solution.status == Status.UNBOUNDED
    assert "x['span'] ran far away, from 1 to" in words(solution)
    assert "So did" not in words(solution)


@pytest.mark.parametrize("columns", [60, 80, 200])
def test_reports_fit_the_terminal(columns, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(columns))
    names = [f"{'a long name ' * 9 * (k == 3)}{k}" for k in range(12)]
    problem = Problem(lambda v: sum((v[a] - k / 7) ** 2 for k, a in enumerate(names)))
    solution = solve(problem, dict.fromkeys(names, 1.0))
    assert len(rows(solution, "variable")) == 12
    for result in solution, solve(chain_with_a_conflict(), np.ones(8), max_steps=1):
        assert max(map(len, str(result).splitlines())) <= min(columns, 100)


def test_certify_shows_bounds_and_ranks_constraints_without_units():
    """The cost is a + b, with a held at 1 and b at 3. So b's limit has 3/4 of the effect."""
    limits = {"a": ge(lambda v: 1e-4 * v["a"], 1e-4), "b": ge(lambda v: 1e4 * v["b"], 3e4)}
    problem = Problem(lambda v: v["a"] + v["b"], limits, {"a": (0, 30)})
    certificate = certify(problem, {"a": 1.0, "b": 3.0})
    assert rows(certificate, "constraint") == [
        ["b", "30000", "30000", "0.0001", "0.75", "active"],
        ["a", "0.0001", "0.0001", "10000", "0.25", "active"],
    ]
    assert rows(certificate, "variable") == [["x['a']", "0", "1", "30"], ["x['b']", "3"]]


def test_certify_marks_what_is_violated_and_lists_it_first():
    limits = {"at": ge(lambda x: x[0], 5), "cap": le(lambda x: x[0], 1), "on": eq(lambda x: x[1])}
    certificate = certify(Problem(lambda x: x @ x, limits, (-9, 9)), [5.0, 5.0, 20.0])
    states = [(row[0], row[-1]) for row in rows(certificate, "constraint")]
    assert sorted(states[:2]) == [("cap", "violated"), ("on", "violated")]
    assert states[2] == ("at", "active") and rows(certificate, "variable")[2][-1] == "violated"


def test_certify_shows_the_true_value_of_a_soft_constraint():
    problem = Problem(lambda u: u @ u, {"need": soft(ge(jnp.sum, 3), 100)}, (-1, 1))
    certificate = certify(problem, np.ones(2))
    assert rows(certificate, "constraint")[0][:4] == ["need", "3", "2", "100"]
    assert len(rows(certificate, "variable")) == 2


class Page(HTMLParser):
    """The tags and the text that a browser would find in a result's HTML."""

    def __init__(self, result):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(result._repr_html_())

    def handle_starttag(self, tag, _):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_names_stay_text_in_html():
    name = "<img src=x> & <i>more</i>"
    fit = Problem(jsqp.sum_of_squares(lambda v: v[name] - np.arange(3)))
    impossible = Problem(None, {name: le(lambda x: x**2, -1)})
    solution = solve(fit, {name: 0.0})
    results = (
        solution,
        certify(fit, solution),
        jsqp.covariance(fit, solution),
        jsqp.multistart(fit, [{name: 0.0}, {name: 5.0}]),
        solve(impossible, 1.0),
    )
    for page in map(Page, results):
        assert name in page.text and "table" in page.tags and not page.tags & {"img", "i"}


def test_control_characters_in_a_name_do_not_reach_the_terminal():
    solution = solve(Problem(None, {"red\x1b[31m\n": le(lambda x: x**2, -1)}), 1.0)
    assert "red\\x1b[31m\\n" in str(solution)
