"""Every public name has a full docstring, and the examples in all docstrings are right.

The examples run in JAX's default float32, as a new user would run them.
"""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import jax
import pytest

import jaxopt_sqp as jsqp

SUBMODULES = "blocks", "control", "optax", "parts", "plot", "scipy"
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jsqp, *(getattr(jsqp, name) for name in SUBMODULES))
    for name in module.__all__
    if name not in SUBMODULES
}
EXAMPLES = [
    test
    for found in pkgutil.walk_packages(jsqp.__path__, "jaxopt_sqp.")
    for test in doctest.DocTestFinder().find(importlib.import_module(found.name))
    if test.examples
]


def compiles(test):
    return any(re.search(r"\b(jit|vmap|scan)\(", example.source) for example in test.examples)


@pytest.mark.parametrize(
    "test",
    [
        pytest.param(test, id=test.name, marks=[pytest.mark.slow] * compiles(test))
        for test in EXAMPLES
    ],
)
def test_the_example_prints_what_it_shows(test, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        result = doctest.DocTestRunner().run(test)
    assert not result.failed and any(example.want for example in test.examples)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_explains_its_arguments_and_its_result_and_has_an_example(name):
    thing = PUBLIC[name]
    text = inspect.cleandoc(thing.__doc__)
    assert "\nExamples:\n" in text
    assert inspect.isclass(thing) or "\nReturns:\n" in text
    if inspect.isfunction(thing) or "\nArgs:\n" in text or "\nAttributes:\n" in text:
        described = re.findall(r"^    \**(\w+):", text, re.MULTILINE)
        arguments = {a for a in inspect.signature(thing).parameters if not a.startswith("_")}
        assert issubclass(type(thing), type(jsqp.Status)) or arguments <= set(described)


def test_the_api_page_lists_every_public_name():
    page = (Path(__file__).parent.parent / "docs" / "api.md").read_text()
    assert [name for name in PUBLIC if f"`{name.split('.')[-1]}`" not in page] == []
