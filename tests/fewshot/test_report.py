"""`python -m fewshot.report`, on records that are written by hand."""

import csv
from pathlib import Path

import pytest
import torch

from fewshot import Result, Results, record, report, tables
from fewshot.sweep import Sweep

# The episodes differ so much that only a paired test can tell the heads apart.
HARDNESS = torch.linspace(-30, 30, 40, dtype=torch.float64)
NOISE = torch.tensor([1.0, -1.0]).repeat(20)


def write(path, heads, transductive=(), **settings):
    run = {"dataset": "birds", "features": {"name": "net", "note": None}}
    run["settings"] = {"way": 5, "shot": 5, "query": 15, "episodes": 40, "seed": 0, **settings}
    results = [Result(n, HARDNESS + a, transductive=n in transductive) for n, a in heads.items()]
    record.write(Path(path), run, Results(results))


@pytest.fixture
def sweep(tmp_path):
    for job, shot in enumerate((10, 1)):
        heads = {"soft": 60 + shot, "a": 50 + shot, "close": 49.9 + shot + NOISE}
        heads["_$x^$&"] = 49 + shot + NOISE
        write(tmp_path / f"{job}/results.json", heads, ["soft"], shot=shot, output=f"r{job}")
    return tmp_path


def test_the_best_of_each_column_and_kind_is_marked_by_a_paired_test(sweep, capsys):
    report.main([str(sweep)])
    assert "* 51.00 ± 5.57" in capsys.readouterr().out
    rows = list(csv.DictReader((sweep / "report.csv").read_text().splitlines()))
    assert [row["shot"] for row in rows] == ["1"] * 4 + ["10"] * 4
    assert [row["best"] for row in rows] == ["True", "True", "True", "False"] * 2
    lines = (sweep / "report.md").read_text("utf-8").splitlines()
    cells = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines[:6]]
    assert cells[0] == ["head", "kind", "shot=1", "shot=10"]
    assert cells[5] == ["soft", "transductive", "**61.00 ± 5.57**", "**70.00 ± 5.57**"]
    assert r"\_\$x\textasciicircum{}\$\& " in (sweep / "report.tex").read_text("utf-8")
    assert (sweep / "report.png").read_bytes().startswith(b"\x89PNG")


def test_the_plot_is_against_the_swept_key(sweep):
    figure = report.plot(Sweep(sweep))
    (ax,) = figure.axes
    assert ax.get_xlabel() == "shot"
    assert ax.containers[0].lines[0].get_xydata().flatten() == pytest.approx([1, 51, 10, 60])
    names = [text.get_text() for text in figure.legends[0].get_texts()]
    assert names == ["a", "close", "_$x^$&", "soft (transductive)"]


def test_swept_heads_are_rows_and_swept_options_are_columns(tmp_path):
    for k in (1, 3):
        for name in ("a", "b"):
            head = {name: {"_target_": name, "own": name}, "k": k}
            write(tmp_path / f"{name}{k}.json", {name: 50 + k}, head=head, transform=None)
    write(tmp_path / "c.json", {"a": 40}, head={"k": 1}, transform={"_target_": "x.Whiten", "s": 1})
    assert Sweep(tmp_path).table().rows == [
        ["head", "head.k=1 transform=null", "head.k=1 transform=Whiten", "head.k=3 transform=null"],
        ["a", "51.00 ± 5.57", "40.00 ± 5.57", "53.00 ± 5.57"],
        ["b", "51.00 ± 5.57", "", "53.00 ± 5.57"],
    ]


def test_the_values_of_an_option_compete_on_the_same_episodes(tmp_path):
    for shot in (1, 5):
        for lam, gain in enumerate((0 + NOISE, 2, 1.9 + NOISE)):
            head = {"a": {"lam": lam}}
            write(tmp_path / f"{shot}{lam}.json", {"a": 9 * shot + gain}, shot=shot, head=head)
    sweep = Sweep(tmp_path)
    assert [row["best"] for row in sweep.records()] == [False, True, True] * 2
    assert sweep.table().marked == {(1, 2), (1, 3), (1, 5), (1, 6)}


def test_a_copy_counts_once_and_runs_that_disagree_are_all_shown(tmp_path):
    write(tmp_path / "x.json", {"a": 50})
    write(tmp_path / "y.json", {"a": 50})
    assert Sweep(tmp_path).table().rows == [["head", "accuracy, %"], ["a", "50.00 ± 5.57"]]
    write(tmp_path / "y.json", {"a": 51})
    assert Sweep(tmp_path).table().rows[0] == ["head", "run=x.json", "run=y.json"]


def test_what_is_left_out_is_named(sweep):
    (sweep / "2/.hydra").mkdir(parents=True)
    (sweep / "notes.json").write_text("[1]")
    with pytest.warns(UserWarning, match="notes.json is not a record|2 has left no") as caught:
        Sweep(sweep)
    assert len(caught) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nowhere"], "not a folder"),
        (["empty"], "holds no results"),
        ([".", "output=0/results.json"], "must end in"),
        ([".", "--x", "way", "-o", "x.png"], "a key that was swept: shot"),
    ],
)
def test_mistakes_are_named(sweep, monkeypatch, arguments, message):
    monkeypatch.chdir(sweep)
    Path("empty").mkdir()
    with pytest.raises(SystemExit, match=message):
        report.main(arguments)


def test_names_stay_text():
    table = tables.TextTable([["head"], ["[x](y) <b> *a*\n\\input{z}"]], notes=("a\n\\end",))
    assert r"\[x\](y) &lt;b&gt; \*a\* \\input{z}" in tables.as_markdown(table)
    latex = tables.as_latex(table).splitlines()
    assert latex[0] == r"% a \end"
    assert latex[5].startswith("{[}x{]}(y)")
    assert latex[5].endswith(r"\textbackslash{}input\{z\} \\")
