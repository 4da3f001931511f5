"""The examples in the docstrings run as they are written, and every public class has one."""

import doctest
import inspect
from importlib import import_module

import pytest

from tests.test_packaging import MODULES, ROOT

WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for package in ("belieftorch", "fewshot")
    for path in sorted((ROOT / package).rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_examples_run(name, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    result = doctest.testmod(import_module(name), optionflags=doctest.ELLIPSIS)
    assert result.attempted
    assert not result.failed


@pytest.mark.parametrize("name", MODULES)
def test_every_public_class_has_an_example(name):
    module = import_module(name)
    classes = [name for name in module.__all__ if inspect.isclass(getattr(module, name))]
    assert [name for name in classes if ">>> " not in getattr(module, name).__doc__] == []
