import json
import os
import subprocess
import sys
import zipfile
from importlib import import_module
from pathlib import Path

import pytest

from docs.hooks import packages

ROOT = Path(__file__).parents[1]
MODULES = packages()
HEAVY = {"sklearn", "scipy", "pandas", "matplotlib", "timm", "torchvision", "sympy", "requests"}


def python(*arguments, **options):
    done = subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, check=False, **options
    )
    assert done.returncode == 0, done.stderr
    return done


def test_the_wheel_runs_the_evaluation_from_another_folder_without_heavy_imports(tmp_path):
    python("-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    done = python(
        *("-X", "importtime", "-m", "fewshot.eval", "episodes=5", "hydra.run.dir=run"),
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(tmp_path / "site")},
    )
    assert len(json.loads((tmp_path / "run/results.json").read_text())["results"]) == 4
    assert str(tmp_path / "site/fewshot/conf") in (tmp_path / "run/.hydra/hydra.yaml").read_text()
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "torch" in imported
    assert not imported & HEAVY


def test_the_library_does_not_grow_unnoticed():
    sources = (ROOT / "belieftorch").rglob("*.py*")
    lines = sum(len(p.read_bytes().splitlines()) for p in sources if p.suffix in (".py", ".pyi"))
    assert lines <= 37_530, "Delete what the change replaces, or raise this limit on purpose."


def test_importing_allocates_nothing_large_and_work_on_a_cpu_imports_no_triton():
    program = """
import sys, numpy, torch, tracemalloc
tracemalloc.start()
import belieftorch.neighbors, belieftorch.mixture
assert tracemalloc.get_traced_memory()[1] < 2**24
tracemalloc.stop()
belieftorch.BEKNN().fit(torch.randn(4, 500, 40))(torch.randn(999, 40))
assert "triton" not in sys.modules
"""
    python("-c", program, env={**os.environ, "BELIEFTORCH_KERNELS": ""})


@pytest.mark.parametrize("name", MODULES)
def test_every_public_name_exists_and_is_documented(name):
    module = import_module(name)
    assert [public for public in module.__all__ if not getattr(module, public).__doc__] == []


def test_every_package_with_public_names_is_in_the_api_reference():
    exporting = {
        ".".join(path.parent.relative_to(ROOT).parts)
        for package in ("belieftorch", "fewshot")
        for path in (ROOT / package).rglob("__init__.py")
        if "__all__" in path.read_text("utf-8")
    }
    internal = {"belieftorch.cli", "belieftorch.support"}
    assert exporting - set(MODULES) - internal == {"belieftorch"}  # which only re-exports
    covered = {public for name in MODULES for public in import_module(name).__all__}
    assert set(import_module("belieftorch").__all__) <= covered
