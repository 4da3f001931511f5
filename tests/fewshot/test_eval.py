"""``python -m fewshot.eval``, run in this process."""

import csv
import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hydra._internal.hydra import Hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.plugins import Plugins
from hydra.plugins.launcher import Launcher

from belieftorch.heads import Prototype
from belieftorch.transforms import Center, Compose, UnitLength
from fewshot import eval as command
from fewshot import evaluate, launch


@pytest.fixture
def run(monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    # Hydra would compose the configuration twice, once only to see that hydra.mode is not set.
    monkeypatch.setattr(Hydra, "get_mode", lambda *_, **__: None)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["eval", *arguments, "episodes=20"])
        command.main()
        return capsys.readouterr().out

    return run


def results(path="r.json"):
    return {row["head"]: row for row in json.loads(Path(path).read_text())["results"]}


def save(path, sizes=(20, 20, 20, 20, 20), fill=0.0, name="bird"):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    labels = np.repeat([f"{name}{i}" for i in range(len(sizes))], sizes)
    features = np.random.default_rng(0).normal(size=(len(labels), 4))
    np.savez(path, features=features + fill, labels=labels)


def test_the_default_run_prints_and_records_the_paper_s_heads(run):
    printed = run()
    (path,) = Path("outputs").rglob("results.json")
    record = json.loads(path.read_text())
    assert list(results(path)) == ["knn", "wknn", "eknn_paper", "beknn"]
    beknn = results(path)["beknn"]
    assert 80 < beknn["accuracy"] < 100
    assert f"{beknn['accuracy']:.2f} ± {beknn['ci95']:.2f}" in printed
    assert np.mean(record["per_episode"]["beknn"]) == pytest.approx(beknn["accuracy"], abs=1e-3)
    assert (record["dataset"], record["settings"]["way"]) == ("digits", 5)
    assert record["versions"]["torch"] == torch.__version__


@pytest.mark.parametrize(
    ("output", "files"),
    [
        ("r.json", ["r-1.json", "r-2.json", "r-3.json", "r.json"]),
        ("r${way}.json", ["r3-0.json", "r3.json", "r5-2.json", "r5.json"]),
    ],
)
def test_jobs_that_run_in_any_order_get_a_file_each(run, monkeypatch, output, files):
    (launcher,) = (c for c in Plugins.instance().discover(Launcher) if "Basic" in c.__name__)
    launch_jobs = launcher.launch

    def backwards(self, jobs, initial_job_idx):
        return [launch_jobs(self, [jobs[i]], i)[0] for i in reversed(range(len(jobs)))]

    monkeypatch.setattr(launcher, "launch", backwards)
    run("-m", "way=3,5", "shot=1,2", "head=beknn", f"output={output}")
    assert sorted(path.name for path in Path().glob("*.json")) == files
    settings = [json.loads(Path(file).read_text())["settings"] for file in files]
    assert {(job["way"], job["shot"]) for job in settings} == {(3, 1), (3, 2), (5, 1), (5, 2)}
    assert len(list(Path("multirun").rglob("results.json"))) == 4


def test_heads_and_their_options_come_from_the_command_line(run):
    run("head=[beknn,eknn_paper,simpleshot,prototype]", "head.beknn.k_per_class=1", "output=r.json")
    several = results()
    assert several["beknn"]["accuracy"] == several["eknn_paper"]["accuracy"]
    run("head=beknn", "head.k_per_class=1", "unknown=2", "output=r.json")
    assert results()["beknn"]["accuracy"] == several["beknn"]["accuracy"]
    assert 50 < results()["beknn"]["auroc"] < 100
    run("head=prototype", "transform=simpleshot", "output=r.json")
    assert results()["prototype"]["accuracy"] == several["simpleshot"]["accuracy"]
    run("head=simpleshot", "transform=none", "output=r.json")
    assert results()["simpleshot"]["accuracy"] == several["prototype"]["accuracy"]


def test_a_researcher_s_head_runs_from_its_target(run):
    target = "tests.fewshot.test_evaluation.FitThenCall"
    run("head=prototype", f"+head.mine._target_={target}", "output=r.json")
    expected = results()["prototype"]["accuracy"]
    assert results()["mine"]["accuracy"] == expected
    run(f"head._target_={target}", "output=r.json")
    assert results()["FitThenCall"]["accuracy"] == expected
    Path("own/head").mkdir(parents=True)
    Path("own/head/mine.yaml").write_text(f"_target_: {target}\n")
    run("--config-dir", "own", "head=mine", "output=r.json")
    assert results()["mine"]["accuracy"] == expected
    run("--config-dir", "own", "head=[beknn,mine]", "output=new/")
    assert list(results("new/results.json")) == ["beknn", "mine"]


def write_head(name, text):
    Path("own/head").mkdir(parents=True, exist_ok=True)
    Path(f"own/head/{name}.yaml").write_text(text)


def test_heads_from_files_with_the_same_keys_stay_apart(run):
    write_head("one", "_target_: belieftorch.heads.BEKNN\nk_per_class: 1")
    write_head("mean", "_target_: belieftorch.heads.Prototype")
    write_head("copied", "beknn: {_target_: belieftorch.heads.BEKNN, k_per_class: 1}")
    write_head("both", "defaults: [one, mean]")
    options = ("head.metric=cosine", "output=r.json")
    run("head=[beknn,prototype]", "head.beknn.k_per_class=1", *options)
    one, mean = (row["accuracy"] for row in results().values())
    run("--config-dir", "own", "head=[both,beknn,copied]", "head.beknn.k_per_class=2", *options)
    found = {name: row["accuracy"] for name, row in results().items()}
    assert found.pop("beknn") != one
    assert found == {"one": one, "mean": mean, "copied": one}
    added = "head.knn._target_=belieftorch.heads.KNN"
    run("--config-dir", "own", "head=[one,mean]", added, "output=r.json")
    assert list(results()) == ["one", "mean", "knn"]
    run("--config-dir", "own", "head=[copied,mean]", "head.mean.temperature=2", *options)
    assert {name: row["accuracy"] for name, row in results().items()} == {
        "beknn": one,
        "mean": mean,
    }
    own = ("head=prototype", "head._target_=belieftorch.heads.BEKNN", "head.BEKNN.k_per_class=1")
    run(*own, *options)
    assert [row["accuracy"] for row in results().values()] == [mean, one]


def test_a_value_that_would_be_misread_is_refused(run):
    mine = ("head._target_=tests.fewshot.test_eval.flagged", "head._partial_=true")
    with pytest.raises(SystemExit, match=r"flag as the text 'no'\. Write flag=false"):
        run(*mine, "head.flag=no")
    with pytest.warns(UserWarning, match="txt will hold JSON"):
        run(*mine, "head.flag=false", "+n=2", "query=${n}", "output=r.txt")


def test_a_second_sweep_leaves_the_first_as_it_is(run):
    run("-m", "way=3,4", "head=beknn", "hydra.sweep.dir=s")
    before = {path: path.read_bytes() for path in Path("s").rglob("*") if path.is_file()}
    with pytest.raises(SystemExit, match="s holds an earlier sweep"):
        run("-m", "shot=1", "head=beknn", "hydra.sweep.dir=s")
    assert {path: path.read_bytes() for path in before} == before


def flagged(query, support, flag):
    return -torch.cdist(query, support.mean(-2))


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        *((name, [name]) for name in ("1.10", "1e3", "2024_01", "true", "a=b", "[x]", "é\\", "")),
        *((r"C:\data (2)\x.npz", [r"C:\data (2)\x.npz"]), (r"a\=b", ["a=b"]), ("'a,b'", ["a,b"])),
        *(("null", [None]), ("1.10,é", ["1.10", "é"]), ("choice(a,b)", ["a", "b"])),
    ],
)
def test_names_reach_the_command_as_they_were_typed(given, meant):
    (parsed,) = OverridesParser.create().parse_overrides(launch._arguments([f"output={given}"]))
    values = parsed.sweep_iterator() if parsed.is_sweep_override() else [parsed.value()]
    assert [getattr(value, "text", value) for value in values] == meant


@pytest.mark.parametrize("output", ["d/novel.npz", "no/../d/base.npz", "own/head/mine.yaml"])
@pytest.mark.filterwarnings("ignore:.*will hold JSON")
def test_no_input_is_written_over(run, output):
    save("d/novel.npz")
    save("d/base.npz", name="fish")
    write_head("mine", "_target_: belieftorch.heads.Prototype")
    before = Path(os.path.normpath(output)).read_bytes()
    with pytest.raises(SystemExit, match="is an input"):
        run("--config-dir", "own", "head=mine", "features=d", f"output={output}")
    assert Path(os.path.normpath(output)).read_bytes() == before


def test_the_output_s_suffix_chooses_its_format(run):
    mine = ("head._target_=belieftorch.heads.BEKNN", "head.name='=a_b|50%'")
    for suffix in ("csv", "md", "tex"):
        run(*mine, f"output=r.{suffix}", f"hydra.run.dir={suffix}")
    accuracy = results("csv/results.json")["=a_b|50%"]["accuracy"]
    (row,) = csv.DictReader(Path("r.csv").read_text().splitlines())
    assert (row["head"], float(row["accuracy"]), row["way"]) == ("'=a_b|50%", accuracy, "5")
    assert rf"| =a_b\|50% | {accuracy:.2f} ± " in Path("r.md").read_text("utf-8")
    assert rf"=a\_b\textbar{{}}50\% & {accuracy:.2f} $\pm$ " in Path("r.tex").read_text("utf-8")


def test_base_names_the_data_set_to_learn_from(run, monkeypatch, tmp_path):
    monkeypatch.setenv("BELIEFTORCH_DATA", str(tmp_path))
    for dataset, offset in (("cub", 1), ("miniimagenet", 50)):
        save(f"features/{dataset}/mine/novel.npz")
        save(f"features/{dataset}/mine/base.npz", fill=offset, name=dataset)
    novel, base = np.load("features/cub/mine/novel.npz"), "features/miniimagenet/mine/base.npz"
    head = Prototype(transform=Compose([Center(), UnitLength()]))
    expected = evaluate(head, *novel.values(), base=list(np.load(base).values()), episodes=20)
    for name in ("miniimagenet", "features/miniimagenet/mine", base):
        printed = run("dataset=cub", f"base={name}", "head=simpleshot", "output=r.json")
        assert results()["simpleshot"]["ece"] == pytest.approx(expected.best.ece)
        assert f"base classes from {name}" in printed
    with pytest.warns(UserWarning, match="base=miniimagenet changes nothing"):
        run("dataset=cub", "base=miniimagenet", "head=beknn")


def test_the_val_classes_are_scored_with_base_and_the_caveat(run, monkeypatch, tmp_path):
    monkeypatch.setenv("BELIEFTORCH_DATA", str(tmp_path))
    folder, splits = Path("features/cub/resnet18"), {}
    folder.mkdir(parents=True)
    for shift, split in enumerate(("novel", "val", "base")):  # each numbers its classes from 0
        splits[split] = torch.randn(100, 4) + shift, torch.arange(100) % 5
        np.savez(folder / split, features=splits[split][0], labels=splits[split][1])
    head = Prototype(transform=Compose([Center(), UnitLength()]))
    expected = evaluate(head, *splits["val"], base=splits["base"], episodes=20).best
    for choice in (f"features={folder}/val.npz", "split=val"):
        printed = run("dataset=cub", choice, "head=simpleshot", "output=r.json")
        assert results()["simpleshot"]["ece"] == pytest.approx(expected.ece)
        assert "pretrained on ImageNet" in printed
        assert "val.npz" in printed
    assert "val classes, 5-way" in printed


def test_trust_in_labels_reaches_the_head_and_a_tilde_is_the_home_folder(
    run, monkeypatch, tmp_path
):
    monkeypatch.setenv("HOME", str(tmp_path))
    found = []
    for trust in ("true", "false"):
        run("head=best", f"head.trust_labels={trust}", "label_noise=0.4", "output=~/r.json")
        found.append(results()["best"]["accuracy"])
    assert found[1] > found[0] + 5


@pytest.mark.parametrize("path", ["Vögel (2)/x.npz", "lr=1,b's.npz"])
def test_a_relative_path_is_taken_from_where_the_command_started(run, path):
    save(path)
    assert str(Path(path).resolve()) in run(
        f"features={path}", "head=beknn", "hydra.job.chdir=true"
    )


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("way=11", "needs 11 classes, but the data have 10"),
        ("way=five", "way must be a whole number"),
        ("episodes=0", "episodes must be"),
        ("features=small.npz", "'bird4' has 6 samples.*need 20"),
        ("features=nan.npz", "NaN"),
        ("features=missing.npz", "missing.npz"),
        ("device=cuda:99", "cuda:99 is not available"),
        ("transform.exponent=0.3", "No transform is chosen"),
        ("split=val", "needs a val split"),
        ("split=base", "split must be novel or val"),
        ("base=cub", "embedded by one backbone"),
        ("imbalance=no", "imbalance must be"),
        ("compile=no", "compile must be True or False"),
        ("head.exact=no", "exact must be True or False"),
        ("+shots=1", "shots is not a setting.*Did you mean shot"),
        ("+dataset.way=3", "dataset.way is not a setting"),
        ("head.beknm.k_per_class=1", "No head is called beknm. The heads are knn, wknn"),
        ("head.colour=red", "Cannot make knn.*colour"),
        ("head._target_=no.such.Head", "Cannot make Head"),
        ("output=small.npz/r.json", "Cannot write"),
    ],
)
def test_a_mistake_is_one_message_and_a_failure(run, argument, message, monkeypatch):
    save("small.npz", sizes=(20, 20, 20, 20, 6))
    save("nan.npz", fill=np.nan)
    monkeypatch.setattr(sys, "argv", ["eval", argument])
    with pytest.raises(SystemExit, match=f"^error: .*{message}"):
        command.main()


def test_an_unknown_data_set_lists_the_known_ones(run, capsys):
    with pytest.raises(SystemExit, match="1"):
        run("dataset=birds")
    message = capsys.readouterr().err
    assert "miniimagenet" in message
    assert "Traceback" not in message
