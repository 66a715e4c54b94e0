"""Add the pages that only the built site has: its home page, the API reference and the examples.

The files in `docs/` are written to be read as they are, so their links to other folders are
rewritten here. MkDocs calls the functions whose names begin with `on_`.
"""

import importlib
import re
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parent.parent
SUBMODULES = "control", "optax", "scipy", "plot", "parts", "blocks"


def _public_names() -> dict[str, dict[str, str]]:
    """Return each public module's names, and the full path at which each is defined."""
    sys.path.insert(0, str(ROOT))
    found = {}
    for name in "jaxopt_sqp", *(f"jaxopt_sqp.{a}" for a in SUBMODULES):
        module = importlib.import_module(name)
        things = {a: getattr(module, a) for a in sorted(module.__all__, key=str.lower)}
        found[name] = {a: _path(b) for a, b in things.items() if not isinstance(b, ModuleType)}
    return found


def _path(thing: Any) -> str:
    """Return the full path, because a function such as `solve` shares its name with its module."""
    return f"{thing.__module__}.{thing.__name__}"


NAMES = _public_names()


def on_files(files: Files, config: Any) -> Files:
    pages = {"index.md": (ROOT / "README.md").read_text().replace("](docs/", "](")}
    for module, paths in NAMES.items():
        entries = (f"::: {path}\n" for path in paths.values())
        pages[f"reference/{module}.md"] = "\n".join([f"# {module}\n", *entries])
    for path in (ROOT / "examples").glob("*.py"):
        pages[f"examples/{path.stem}.md"] = f"# {path.name}\n\n```python\n{path.read_text()}```\n"
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    if page.file.src_uri == "api.md":
        markdown = re.sub(r"^\| [^|]*", lambda cell: _linked(cell[0]), markdown, flags=re.MULTILINE)
    return re.sub(r"]\(\.\./examples/(\w+)\.py\)", r"](examples/\1.md)", markdown)


def _linked(text: str) -> str:
    """Return the text with each public name as a link to its reference."""
    for module, paths in NAMES.items():
        for name, path in paths.items():
            text = text.replace(f" `{name}`", f" [`{name}`](reference/{module}.md#{path})")
    return text
