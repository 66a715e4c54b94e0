"""The examples, and the code in the README and the docs, run and give the right answers.

They run in JAX's default float32. With EXAMPLES_FLOAT64=1 they run in float64.
"""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text()
]
# The pages whose code spends most of its time compiling.
COMPILING = "batches control derivatives execution extending global_search networks recipes"


@pytest.fixture(autouse=True)
def _as_a_new_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with (
        jax.enable_x64(bool(os.environ.get("EXAMPLES_FLOAT64"))),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def words(text):
    """The text without its numbers and its spacing, which vary from one machine to another."""
    return " ".join(re.findall(r"[A-Za-z_]{2,}", text))


def run(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            page, id=page.name, marks=[pytest.mark.slow] * (page.stem in COMPILING.split())
        )
        for page in PAGES
    ],
)
def test_code_in_the_docs(page, capsys):
    """A page is one program. Its `assert` lines check the numbers, and it prints what it shows."""
    code = "\n".join(blocks(page, "python"))
    assert "assert " in code
    exec(compile(code, page.name, "exec"), {"__name__": __name__})
    printed = words(capsys.readouterr().out)
    for shown in blocks(page, "text"):
        assert words(shown) in printed


@pytest.mark.slow
def test_structure():
    """While only deflection limits it, the weight is 134.354 / limit."""
    found = run("structure")
    np.testing.assert_allclose(found["areas"][1], 9.464102, rtol=1e-4)
    np.testing.assert_allclose(found["weight_slopes"][:2], [-134.354 / 4, -134.354 / 9], rtol=1e-3)
    assert found["area_slopes"][2, 0] < -1 and abs(found["area_slopes"][2, 1]) < 1e-5
    np.testing.assert_allclose(found["area_slopes"][3], 0, atol=1e-5)


@pytest.mark.slow
def test_portfolio():
    found = run("portfolio")
    frontier, slopes = found["frontier"], -found["frontier"].multipliers["risk"]
    chords = -np.diff(frontier.value) / np.diff(found["risks"])
    assert (
        frontier.success.all()
        and (chords <= slopes[:-1] + 1e-3).all()
        and (chords >= slopes[1:] - 1e-3).all()
    )


@pytest.mark.slow
def test_fit():
    found = run("fit")
    assert found["result"].best.success
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol=0.05),
        found["result"].best.x,
        found["truth"],
    )


@pytest.mark.slow
def test_dose_response():
    """The band of the constrained fit holds the true curve, and closes on the plateau."""
    found = run("dose_response")
    truth, band = found["response"](found["truth"], found["grid"]), found["band"]
    assert found["fit"].success and (abs(found["curve"] - truth) < 1.5 * band).all()
    assert band[-1] < band.max() / 3


@pytest.mark.slow
def test_circles():
    """In a process of its own, since without XLA's optimiser its solves take five times as long."""
    environment = os.environ | {"XLA_FLAGS": "", "PYTHONPATH": str(ROOT)}
    command = sys.executable, ROOT / "examples" / "circles.py"
    printed = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert "value        -2.63598" in printed.stdout


@pytest.mark.slow
def test_constrained_layer():
    """The targets are more concentrated than the first limit allows, so it has to be learnt."""
    found = run("constrained_layer")
    shares, limits = np.asarray(found["shares"]), np.asarray(found["limits"])
    assert found["losses"][-1] < found["losses"][0] / 20 and found["solved"].all()
    assert shares.min() >= 0 and np.abs(shares.sum(axis=-1) - 1).max() < 1e-4
    assert ((shares**2).sum(axis=-1) < limits[:, None] + 1.01e-4).all()
    assert limits[0] + 0.1 < limits[-1] < (found["targets"] ** 2).sum(axis=1).max()


@pytest.mark.slow
def test_cart_pole():
    found = run("cart_pole")
    states = np.abs(found["states"])
    assert found["solved"].mean() > 0.7 and states[:, -1, 1].max() < 0.1
    assert np.abs(found["forces"]).max() == 10 and 0.8 < states[..., 0].max() < 1
    assert Path("cart_pole.png").exists()


@pytest.mark.slow
def test_crane():
    """Without a load the trolley would speed up, cruise and brake, in 10 / 2.5 + 2.5 / 1.5 s."""
    found = run("crane")
    jerks = np.diff(found["accelerations"], prepend=0) * 60 / found["time"]
    assert found["solution"].success and Path("crane.png").exists()
    assert 17 / 3 < found["time"] < 6 and np.isclose(np.abs(jerks).max(), 4, atol=1e-2)


@pytest.mark.slow
def test_learn_costs():
    found = run("learn_costs")
    np.testing.assert_allclose(found["weights"][-1], found["expert"], rtol=0.05)


@pytest.mark.slow
def test_soap_film():
    """The force that a ring of film passes on is the same at every radius, so also at the wire."""
    found = run("soap_film")
    heights, spacing = np.asarray(found["solution"].x), found["spacing"]
    slopes = np.concatenate([heights[1], heights[-2], heights[:, 1], heights[:, -2]]) / spacing
    assert found["solution"].success and Path("soap_film.png").exists()
    np.testing.assert_allclose(
        found["force"], spacing * (slopes / np.hypot(1, slopes)).sum(), rtol=5e-3
    )


@pytest.mark.slow
def test_pictures():
    found = run("pictures")
    assert (
        all(solution.success for solution in found["solutions"].values())
        and len(found["result"].hits) == 2
    )
    assert Path("paths.png").exists() and Path("basins.png").exists()


@pytest.mark.slow
def test_topology():
    with jax.enable_x64(True):
        found = run("topology")
        solution, change = found["solution"], found["change"]
        above, below = (found["bracket"](pull, solution) for pull in (2e-3, -2e-3))
        assert solution.success and above.success and below.success
        np.testing.assert_allclose(found["filtered"](solution.x).mean(), 0.4, rtol=1e-6)
        np.testing.assert_allclose(change.value, (above.value - below.value) / 4e-3, rtol=1e-3)
        error = np.linalg.norm(change.x - (above.x - below.x) / 4e-3)
        assert error < 0.05 * np.linalg.norm(change.x)


@pytest.mark.slow
def test_fair_classifier():
    found = run("fair_classifier")
    limit, gaps = found["LIMIT"], {name: run[1][-1] for name, run in found["runs"].items()}
    assert (
        abs(gaps.pop("constrained") - limit) < limit / 10 and Path("fair_classifier.png").exists()
    )
    assert all(abs(gap - limit) > limit / 10 for gap in gaps.values())


@pytest.mark.slow
def test_textbook_sqp():
    found = run("textbook_sqp")
    assert found["solutions"].success.all()
    np.testing.assert_allclose(found["solutions"].x, [[0.6, 0.8], [0.1, 0.2]], atol=1e-3)
    np.testing.assert_allclose(found["slopes"], [[0.128, -0.096], [1, 0]], atol=1e-3)
