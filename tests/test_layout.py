"""Imports point down the table in docs/architecture.md."""

import re
from pathlib import Path

import jaxopt_sqp

LAYERS = """backend traces reports problem algebra optimality parts methods progress sensitivity
    driver findings stepping solve blocks certify covariance batch exploring multistart
    global_search control plot optax scipy __init__""".split()  # noqa: SIM905


def test_no_layer_imports_a_higher_one():
    root, upward = Path(jaxopt_sqp.__file__).parent, []
    for path in root.rglob("*.py"):
        own = LAYERS.index(path.relative_to(root).parts[0].removesuffix(".py"))
        imported = re.findall(r"^from jaxopt_sqp\.(\w+)", path.read_text(), re.MULTILINE)
        upward += [(path.name, name) for name in imported if LAYERS.index(name) > own]
    assert upward == []


def test_only_one_layer_reads_traces():
    root = Path(jaxopt_sqp.__file__).parent
    others = [path for path in root.rglob("*.py") if path.relative_to(root).parts[0] != "traces"]
    others.remove(root / "backend" / "unstable.py")
    reads = re.compile(r"\.(eqns|invars|outvars|primitive\.name)\b|JaxprEqn|dce_jaxpr|eval_jaxpr")
    assert [path.name for path in others if reads.search(path.read_text())] == []


def test_only_one_module_touches_what_is_unstable_in_jax():
    root = Path(jaxopt_sqp.__file__).parent
    touches = re.compile(r"jax\.(core|extend|interpreters|experimental|_src)\b")
    found = [path.name for path in root.rglob("*.py") if touches.search(path.read_text())]
    assert found == ["unstable.py"]
