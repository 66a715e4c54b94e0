"""A long solve can be watched and stopped."""

import pickle
import sys

import numpy as np
import pytest
from problems import METHODS, rosenbrock

import jaxopt_sqp as jsqp
from jaxopt_sqp import Problem, Status, solve

PROBLEM, START = Problem(rosenbrock, jsqp.le(lambda x: x @ x, 9)), [-1.2, 1.0]


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_a_callback_sees_each_step_and_may_end_the_solve(method):
    seen = []
    whole = solve(PROBLEM, START, method, max_steps=12, history=True, callback=seen.append)
    assert [state.steps for state in seen] == list(range(1, whole.steps + 1))
    np.testing.assert_array_equal([state.x for state in seen], whole.history.x[1 : whole.steps + 1])
    stopped = solve(PROBLEM, START, method, callback=lambda state: state.steps == 3)
    limited = solve(PROBLEM, START, method, max_steps=3)
    assert (stopped.status, stopped.steps, stopped.success) == (Status.STOPPED, 3, False)
    np.testing.assert_array_equal(stopped.x, limited.x)


def test_only_a_flag_or_stop_iteration_ends_it_and_a_verdict_stands():
    def interrupt(_):
        raise StopIteration

    assert solve(PROBLEM, START, callback=lambda _: ["a line of a plot"]).success
    assert solve(PROBLEM, START, callback=lambda state: state.done).success
    assert "callback ended" in str(solve(PROBLEM, START, callback=interrupt))
    with pytest.raises(ZeroDivisionError):
        solve(PROBLEM, START, callback=lambda _: 1 / 0)


def test_a_checkpoint_is_a_warm_start_and_a_new_callback_compiles_nothing(compilations):
    problem, saved = Problem(lambda p: rosenbrock(p["x"])), []
    solve(problem, {"x": np.array(START)}, max_steps=5, callback=saved.append)
    state, before = pickle.loads(pickle.dumps(saved[-1])), len(compilations)
    solve(problem, {"x": np.array(START)}, max_steps=5, callback=lambda _: None)
    assert len(compilations) == before
    np.testing.assert_allclose(solve(problem, state).x["x"], 1, rtol=1e-7)
    assert jsqp.SQP().step(problem, state)[0].steps == 6


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal(terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr("jaxopt_sqp.progress.SECONDS_BEFORE_PROGRESS", 0)
    assert solve(PROBLEM, START, execution="stepwise").success
    assert ("steps" in capsys.readouterr().err) == terminal
