"""Every snippet, link and notebook of the manual works as a new user would run it."""

import os
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
# A block of code, and the block of output that may follow it.
_BLOCK = re.compile(
    r"^```(python|py|bash)\n(.*?)^```$(?:\n\n```text\n(.*?)^```$)?", re.MULTILINE | re.DOTALL
)


def by_name(paths):
    return pytest.mark.parametrize(
        "path", paths, ids=[p.relative_to(ROOT).as_posix() for p in paths]
    )


@pytest.fixture
def new_user(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("BELIEFTORCH_DATA", raising=False)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)


@by_name([page for page in PAGES if _BLOCK.search(page.read_text(encoding="utf-8"))])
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
            done = subprocess.run(
                ["bash", "-ec", code], capture_output=True, text=True, check=False
            )
            assert done.returncode == 0, done.stderr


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
def test_notebooks_run(path, new_user):
    executed = NotebookClient(nbformat.read(path, as_version=4), timeout=300).execute()
    assert any(cell.get("outputs") for cell in executed.cells)
