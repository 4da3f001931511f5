"""`fewshot` is a client of the library like any other: it uses public names only."""

import ast
import importlib
from pathlib import Path

import pytest

import fewshot

SOURCES = sorted(Path(fewshot.__file__).parent.rglob("*.py"))
# Public in spite of their underscore.
NAMED_TUPLE = {"_asdict", "_fields", "_replace"}


def private_uses(code):
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "belieftorch":
            shallow = node.module.count(".") <= 1
            public = getattr(importlib.import_module(node.module), "__all__", ()) if shallow else ()
            yield from (f"{node.module}.{n.name}" for n in node.names if n.name not in public)
        elif isinstance(node, ast.Import):
            yield from (n.name for n in node.names if n.name.startswith("belieftorch."))
        elif isinstance(node, ast.Attribute) and node.attr.startswith("_"):
            own = isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")
            if not (own or node.attr.endswith("__") or node.attr in NAMED_TUPLE):
                yield node.attr


def test_fewshot_uses_public_names_only():
    found = {path.name: list(private_uses(path.read_text("utf-8"))) for path in SOURCES}
    assert {name: uses for name, uses in found.items() if uses} == {}


@pytest.mark.parametrize(
    "code",
    [
        "head._stored_fit",
        "from belieftorch.heads.fitted import Fitted",
        "from belieftorch.heads import keeper",
        "import belieftorch.heads.fitted",
    ],
)
def test_a_private_use_is_found(code):
    assert len(list(private_uses(code))) == 1
