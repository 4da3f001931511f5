import json
import shutil

import numpy as np
import pytest
from joblib.externals.loky import get_reusable_executor

from belieftorch.io import write_features
from benchmarks.paper import experiments, methods
from benchmarks.paper.__main__ import EXPERIMENTS, main
from benchmarks.paper.data import load_table
from benchmarks.paper.settings import Settings

QUICK = "--repeats 2 --baseline-repeats 1 --episodes 20 --shares 40 90 --sets iris wine --jobs 1"


@pytest.fixture
def run(tables, tmp_path):
    """Runs an experiment quickly, on scikit-learn's bundled sets, and gives its JSON."""

    def run(name, *options):
        output = tmp_path / "results"
        assert main([name, *QUICK.split(), "--output", str(output), *options]) == 0
        return json.loads((output / f"{name}.json").read_text(), parse_constant=pytest.fail)

    run.output = tmp_path / "results"
    return run


def sides(table):
    return np.array(table["paper"], float), np.array(table["ours"], float)


def test_masses(run):
    for table in run("masses")["tables"]:
        paper, ours = sides(table)
        np.testing.assert_allclose(ours, paper, atol=5.1e-5)
        assert ours.sum() == pytest.approx(1)
    assert "| {θ3, θ4} | 0.3000 / 0.3000 |" in (run.output / "masses.md").read_text("utf-8")


def test_iris(run):
    bias, outcome, flower, sepal = (sides(table) for table in run("iris")["tables"])
    assert outcome[1][0, 0] == bias[1][-1].argmin() + 1
    assert outcome[1][0, 1] >= 90
    np.testing.assert_array_equal(flower[1].argmax(1), flower[0].argmax(1))
    np.testing.assert_allclose(*sepal, atol=1e-3)
    assert (run.output / "memberships.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["ablation", "neighbors"])
def test_a_quick_run_is_near_the_paper(name, run):
    paper, ours = sides(run(name, "--repeats", "10")["tables"][0])
    np.testing.assert_allclose(ours[-1], paper[-1], atol=1.5)
    np.testing.assert_allclose(ours[-1], ours[:-1].mean(0))


def test_cross_validation_in_parts_is_the_whole(run, monkeypatch):
    monkeypatch.setattr(experiments, "_REPEATS_A_TASK", 2)
    ours = sides(run("ablation", "--repeats", "3", "--sets", "iris")["tables"][0])[1]
    whole = methods.fusion_accuracy(
        load_table("iris"), methods=methods.ABLATION, repeats=3, seed=0, device="cpu"
    )
    np.testing.assert_allclose(ours[0], np.mean(list(whole.values()), axis=1))


def test_evidential_and_its_ranks_share_their_work(run):
    record = run("evidential", "--repeats", "10")
    paper, ours = sides(record["tables"][0])
    defined = [i for i, method in enumerate(methods.EVIDENTIAL) if method in methods.OPTIONS]
    np.testing.assert_allclose(ours[-1, defined], paper[-1, defined], atol=2)
    assert np.mean(record["curves"]["wine"]["Xu"]["accuracy"]) == pytest.approx(ours[1, 0])
    assert (run.output / "curves.png").exists()

    finished = set((run.output / "checkpoints").iterdir())
    _, on_theirs, on_ours, on_defined = run("ranks", "--repeats", "10")["tables"]
    assert set((run.output / "checkpoints").iterdir()) == finished
    np.testing.assert_allclose(*(side[:, :2] for side in sides(on_theirs)), atol=1e-4)
    assert on_ours["ours"][3][0] > 0
    assert on_defined["rows"] == ["Xu", "Evidential distance", "Murphy"]
    for name in ("evidential", "ranks"):
        assert "Jiang (reconstruction)" in (run.output / f"{name}.md").read_text("utf-8")


def test_timing_is_never_reused(run):
    first, second = (sides(run("timing")["tables"][0])[1] for _ in range(2))
    assert first.shape == (1, 6)
    assert (first > 0).all()
    assert (first != second).all()


def test_conventional(run):
    record = run("conventional", "--sets", "iris")
    assert sides(record["tables"][0])[1].min() > 85
    assert "1 on Iris" in record["notes"][0]


def test_few_shot_names_the_features_that_it_finds(run, tables):
    assert run("fewshot")["tables"] == []
    labels = np.arange(6).repeat(20)
    features = 10 * np.eye(6)[labels] + np.random.default_rng(0).random((120, 6))
    write_features(tables.parent / "features/cub/apart/novel.npz", features, labels)
    record = run("fewshot")
    table = record["tables"][0]
    assert table["rows"][:2] == ["CUB, 3-way", "CUB, 5-way"]
    assert "`apart` features" in table["title"]
    assert (sides(table)[1][:, 1:] == 100).all()
    assert "miniImageNet is left out" in record["notes"][0]
    for kind in ("conv4", "resnet18"):
        write_features(tables.parent / f"features/cub/{kind}/novel.npz", features, labels)
    conv4, resnet18 = (table["note"] for table in run("fewshot")["tables"])
    assert "base classes alone" in conv4
    assert ["ImageNet" in note for note in (conv4, resnet18)] == [False, True]


@pytest.mark.parametrize("name", ["timing", "conventional", "neighbors"])
def test_a_set_outside_an_experiment_gets_a_note(name, run):
    assert "none of the chosen sets" in run(name, "--sets", "pageblocks")["notes"][0]


def test_only_large_tables_get_fewer_repeats(tables):
    (tables / "long.csv").write_text("a,class\n" + "1,x\n" * 1001)
    small, large = load_table("iris"), load_table("long")
    assert [Settings().arguments(t)["repeats"] for t in (small, large)] == [100, 100]
    assert [Settings(large_repeats=7).arguments(t)["repeats"] for t in (small, large)] == [100, 7]
    assert [Settings().repeats_of_baselines(t) for t in (small, large)] == [5, 1]


@pytest.mark.parametrize("options", ["nothing", "--repeats 1", "--shares 100", "--sets glass"])
def test_a_bad_option_is_refused_by_name(options, capsys):
    with pytest.raises(SystemExit):
        main(options.split())
    assert options.split()[-1] in capsys.readouterr().err.splitlines()[-1]


def test_a_bad_table_is_one_message(tables, tmp_path, capsys):
    (tables / "iris.csv").write_text("a;class\n1;x\n")
    assert main(["ablation", *QUICK.split(), "--output", str(tmp_path)]) == 1
    assert "iris.csv must be comma-separated" in capsys.readouterr().err


def test_help_lists_every_experiment(capsys):
    with pytest.raises(SystemExit):
        main(["--help"])
    text = capsys.readouterr().out
    assert all(f"\n  {name} " in text for name in EXPERIMENTS)


def test_two_processes_find_what_one_does(run):
    expected = run("neighbors")["tables"]
    shutil.rmtree(run.output)
    try:
        assert run("neighbors", "--jobs", "2")["tables"] == expected
    finally:
        get_reusable_executor(reuse=True).shutdown()
