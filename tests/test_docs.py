"""Every snippet, link and notebook of the manual works as a new user would run it."""

import ast
import json
import os
import re
import runpy
import shlex
import subprocess
import sys
from importlib.metadata import entry_points
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
# A block of code, and the block of output that may follow it.
_BLOCK = re.compile(
    r"^```(python|py|bash)\n(.*?)^```$(?:\n\n```text\n(.*?)^```$)?", re.MULTILINE | re.DOTALL
)

# One of our commands on a line of its own, with nothing in it that needs a shell.
_COMMAND = re.compile(r"^((?:belieftorch|python -m) [^|<>&;$#\\\n]*)$", re.MULTILINE)


def by_name(paths):
    return pytest.mark.parametrize(
        "path", paths, ids=[p.relative_to(ROOT).as_posix() for p in paths]
    )


@pytest.fixture
def new_user(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("BELIEFTORCH_DATA", raising=False)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    yield
    plt.close("all")


def run_in_shell(code):
    """Our own commands run in this process, since each new one would import torch again."""
    for part in filter(str.strip, _COMMAND.split(code)):
        if _COMMAND.fullmatch(part):
            assert not exit_status(part), part
        else:
            subprocess.run(["bash", "-ec", part], check=True)


def exit_status(command):
    words = shlex.split(command.removeprefix("python -m "))
    with mock.patch.object(sys, "argv", words):
        try:
            if not command.startswith("python"):
                return entry_points(group="console_scripts")[words[0]].load()()
            runpy.run_module(words[0], run_name="__main__")
        except SystemExit as end:
            return end.code
    return 0


@by_name([page for page in PAGES if _BLOCK.search(page.read_text(encoding="utf-8"))])
@pytest.mark.filterwarnings("ignore:.*found in sys.modules:RuntimeWarning")
def test_snippets_run_and_print_what_is_shown(path, new_user, capsys):
    namespace = {"__name__": "__main__"}
    for language, code, shown in _BLOCK.findall(path.read_text(encoding="utf-8")):
        if language == "py":  # It needs the reader's own files.
            compile(code, path.name, "exec")
        elif language == "python":
            exec(compile(code, path.name, "exec"), namespace)
            printed = capsys.readouterr().out
            if shown:
                assert printed.split() == shown.split()
        else:
            run_in_shell(code)
            capsys.readouterr()


@by_name(PAGES)
def test_links_lead_to_files_and_headings(path):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", path.read_text("utf-8")):
        linked = path.parent / target if target else path
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_index_links_to_every_page_and_notebook():
    linked = set(re.findall(r"\]\(([^)#]*)", (ROOT / "docs/index.md").read_text("utf-8")))
    pages = {path.name for path in (ROOT / "docs").glob("*.md")} - {"index.md"}
    notebooks = {f"../notebooks/{path.name}" for path in (ROOT / "notebooks").glob("*.ipynb")}
    assert (pages | notebooks) - linked == set()


@by_name(sorted((ROOT / "notebooks").glob("*.ipynb")))
@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
def test_notebooks_run(path, new_user, capsys):
    namespace = {"__name__": "__main__"}
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            # As in Jupyter, a cell shows its last value and its figures.
            *first, last = ast.parse("".join(cell["source"])).body
            exec(compile(ast.Module(first, []), path.name, "exec"), namespace)
            exec(compile(ast.Interactive([last]), path.name, "single"), namespace)
            for number in plt.get_fignums():
                plt.figure(number).draw_without_rendering()
            plt.close("all")
    assert capsys.readouterr().out


def test_the_manual_can_be_read_in_an_evening():
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    assert sum(len(page.read_text("utf-8").split()) for page in pages) <= 28_000
