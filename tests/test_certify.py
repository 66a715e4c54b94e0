"""Verdicts on the textbook's points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import FREE, HS71, HS71_X, INF, WORKED, Example, Family, square, total

from jaxopt_sqp import Verdict, certify

OTHERS = {
    "no multiplier": Example(total, [(lambda x: (square(x) - 2) ** 2, 0, 0)], FREE, [0, 0], [], 0),
    "inflection": Example(lambda x: x[0] ** 3 + x[1] ** 2, [], FREE, [0, 0], [], 0),
    "blocked saddle": Example(lambda x: x[0] * x[1], [], (0, INF), [0, 0], [], 0),
    "open saddle": Example(lambda x: -x[0] * x[1], [], (0, INF), [0, 0], [], 0),
    "twice": Example(square, [(total, 2, INF)] * 2, FREE, [0, 0], [], 0),
}
FAMILY, ROOT2 = Family(WORKED | OTHERS), 2**0.5


def examine(name, x, scale=1.0):
    return certify(FAMILY(name, (scale, 1 / scale))[0], np.pad(np.array(x, float), (0, 2)))


@pytest.mark.parametrize("scale", [1.0, 1e-6, 1e6])
@pytest.mark.parametrize(
    ("name", "x", "verdict"),
    [
        ("circle", [-1, -1], "MINIMUM"),
        ("circle", [1, 1], "NOT_MINIMUM"),
        ("circle", [0, 1], "INFEASIBLE"),
        ("disk", [-1, -1], "MINIMUM"),
        ("disk", [1, 1], "NOT_STATIONARY"),
        ("arc", [1, 1], "MINIMUM"),
        ("arc", [-1, -1], "INFEASIBLE"),
        ("half disk", [-ROOT2, 0], "MINIMUM"),
        ("half disk", [ROOT2, 0], "NOT_STATIONARY"),
        ("half disk", [1, 0], "NOT_STATIONARY"),
        ("no multiplier", [-1, -1], "NOT_STATIONARY"),
        ("inflection", [0, 0], "INCONCLUSIVE"),
        ("blocked saddle", [0, 0], "INCONCLUSIVE"),
        ("open saddle", [0, 0], "NOT_MINIMUM"),
        ("twice", [1, 1], "MINIMUM"),
    ],
)
def test_verdicts(name, x, verdict, scale):
    assert examine(name, x, scale).verdict is Verdict[verdict]


def test_the_evidence_behind_them():
    arc = examine("arc", [1, 1])
    np.testing.assert_allclose([arc.curvature, arc.multipliers[0]], [2, -0.5])
    assert arc.differentiable
    np.testing.assert_allclose(examine("half disk", [ROOT2, 0]).multipliers, [8**-0.5, 1])
    assert not examine("no multiplier", [-1, -1]).independent
    assert not examine("twice", [1, 1]).differentiable
    assert not examine("blocked saddle", [0, 0]).strictly_complementary


@pytest.mark.slow
def test_report_and_jit():
    lines = str(certify(HS71, HS71_X)).splitlines()
    assert lines[0].startswith("MINIMUM")
    rows = {line.split()[0]: line.split()[1:] for line in lines if line}
    np.testing.assert_allclose(
        [float(rows[name][-3]) for name in ("product", "sphere")], [0.552294, -0.161469], atol=2e-6
    )
    assert rows["x[0]"][-1] == "active" and "active" not in rows["x[1]"]
    verdicts = jax.jit(jax.vmap(lambda x: certify(HS71, x).verdict))(
        jnp.array([HS71_X, [1, 5, 5, 1]])
    )
    assert verdicts.tolist() == [Verdict.MINIMUM, Verdict.INFEASIBLE]
