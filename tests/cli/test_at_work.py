"""The command's error rate, drift, groups and scores of a saved model."""

import json

import numpy as np
import pandas as pd
import pytest

import belieftorch


@pytest.mark.parametrize("options", ["--model fusion", "--source a=1-2 --source b=3-4"])
def test_predict_writes_the_frame_of_an_assessment(cli, iris, iris_csv, options):
    cli("fit", iris_csv, *options.split(), "-o", "m")
    model, written = belieftorch.load("m"), cli("predict", "m", iris_csv, "--max-error", 0.03).table
    report = model.report(iris) if "source" in options else None
    expected = model.assess(iris, max_error=0.03).to_frame(report)
    pd.testing.assert_frame_equal(written, expected, check_dtype=False, rtol=1e-3)
    assert 0.5 < written["accepted"].mean() < 1


@pytest.fixture
def subjects(cli):
    """Four rows of each subject, whose label is arbitrary."""
    rng = np.random.default_rng(0)
    who = np.arange(160) // 4
    X = rng.normal(size=(40, 5))[who] + 0.01 * rng.normal(size=(160, 5))
    table = pd.DataFrame(X).add_prefix("x").assign(y=rng.choice(["a", "b"], 40)[who], who=who)
    table.to_csv("t.csv", index=False)
    return table


@pytest.mark.parametrize("options", ["--groups who", "--ignore who"])
def test_evaluate_holds_out_groups_or_else_near_copies_together(cli, subjects, options):
    found = cli("evaluate", "t.csv", "--model", "eknn", "--folds", 2, "--json", *options.split())
    assert json.loads(found.out)["accuracy"] < 0.7


@pytest.mark.parametrize("tune", [[], ["--tune"]])
def test_added_rows_join_their_groups(cli, subjects, tune):
    subjects[::2].to_csv("old.csv", index=False)
    subjects[1::2].to_csv("new.csv", index=False)
    subjects[1:4:2].drop(columns="who").assign(x0=[1, 2]).to_csv("loose.csv", index=False)
    cli("fit", "old.csv", "--model", "eknn", *tune, "--groups", "who", "-o", "m")
    assert [cli("add", "m", name).status for name in ("loose.csv", "new.csv")] == [0, 0]
    model = belieftorch.load("m")
    assert model.feature_names_in_.tolist() == list(subjects)[:5]
    sizes = model.decider_.training_rows.groups.unique(return_counts=True)[1]
    assert sorted(sizes.tolist()) == [1, 1, *[4] * 40]


def test_drift_counts_the_groups_of_a_batch(cli, subjects):
    cli("fit", "t.csv", "--model", "fusion", "--groups", "who", "-o", "m")
    batch = subjects.loc[subjects.nsmallest(20, "x0").index.repeat(20)]
    batch.rename(columns={"who": "person"}).to_csv("new.csv", index=False)
    batch.to_csv("known.csv", index=False)
    options = ["new.csv"], ["new.csv", "--groups", "person"], ["known.csv"]
    assert [cli("drift", "m", *given).status for given in options] == [3, 0, 0]


def test_an_audit_does_not_let_a_group_vouch_for_itself(cli, iris):
    twins = pd.concat([iris.assign(who=range(150)), iris[:1].assign(who=0)])
    twins.loc[0, "species"] = "virginica"
    twins.to_csv("t.csv", index=False)
    found = cli("audit", "t.csv", "--groups", "who", "--model", "eknn").table
    assert {1, 151} <= set(found["row"])


def test_groups_that_make_no_sense_are_refused(cli, subjects):
    assert "both" in cli("fit", "t.csv", "--groups", "y", "--target", "y", "-o", "m").error
    subjects.assign(who=1).to_csv("one.csv", index=False)
    assert "one group" in cli("fit", "one.csv", "--groups", "who", "-o", "m").error
    subjects.assign(who=subjects.who.where(subjects.index != 4)).to_csv("gap.csv", index=False)
    assert "row 5" in cli("evaluate", "gap.csv", "--groups", "who").error
    np.savez("f.npz", features=np.eye(4), labels=[0, 0, 1, 1])
    assert "not a table" in cli("audit", "f.npz", "--groups", "who").error


def test_a_saved_model_is_scored_on_new_labels(cli, iris):
    iris[::2].to_csv("old.csv", index=False)
    new = iris[1::2].iloc[:, ::-1].copy()
    new.iloc[:3, 0], new.iloc[:2, 1] = "rose", 50
    new.to_csv("new.csv", index=False)
    cli("fit", "old.csv", "--model", "fusion", "-o", "m")
    outcome = cli("evaluate", "new.csv", "--saved", "m", "--max-error", 0.1, "--json")
    report, found = json.loads(outcome.out), belieftorch.load("m").assess(new, max_error=0.1)
    right = (found.prediction == new.species).to_numpy()
    assert report["accuracy"] == right.mean()
    assert report["accepted_error"] == (~right[found.accepted]).mean()
    assert (report["novel"], report["unknown_novel"]) == (found.novel[3:].mean(), 2 / 3)
    assert "100% of these rows were used" in cli("evaluate", "old.csv", "--saved", "m").error
    outcome = cli("evaluate", "new.csv", "--saved", "m", "--max-error", 0.1, "--per-class")
    assert "asked for 10% at most" in outcome.out
    assert "fits nothing" in cli("evaluate", "new.csv", "--saved", "m", "--folds", 3).error


def test_later_labels_are_read_with_the_model_s_own_columns(cli, iris):
    """A column that training was told to leave out is not looked at again."""
    table = iris.assign(height=[f"{i} mm" for i in range(150)])
    table[::2].to_csv("old.csv", index=False)
    table[1::2].to_csv("new.csv", index=False)
    cli("fit", "old.csv", "--ignore", "height", "--model", "eknn", "-o", "m")
    assert json.loads(cli("evaluate", "new.csv", "--saved", "m", "--json").out)["accuracy"] > 0.9
    assert "learns from 'petal_w'" in cli("add", "m", "new.csv", "--target", "petal_w").error
    assert "Added 75 examples" in cli("add", "m", "new.csv").out
    iris.iloc[:, ::-1].to_csv("bare.csv", index=False, header=False)
    iris.iloc[:, 3::-1].to_csv("unlabelled.csv", index=False, header=False)
    cli("fit", "bare.csv", "--target", 1, "--model", "eknn", "-o", "m")
    assert "learns from 'column_1'" in cli("add", "m", "unlabelled.csv").error


def test_predict_says_what_its_rates_rest_on(cli, iris_csv, iris_model):
    result = cli("predict", iris_model, iris_csv, "--max-error", 0.05)
    assert f"--max-error 0.05: {result.table['accepted'].sum()}." in result.err
    assert "only for data like the training data" in result.err


def test_the_exit_status_tells_drift_from_an_error(cli, iris, iris_csv, iris_model):
    same = cli("drift", iris_model, iris_csv)
    assert (same.status, same.out[:8]) == (0, "No drift")
    iris.assign(sepal_w=3).to_csv("stuck.csv", index=False)
    stuck = cli("drift", iris_model, "stuck.csv")
    assert (stuck.status, stuck.out.splitlines()[-1].split()) == (3, ["sepal_w", "83%"])
    assert json.loads(cli("drift", iris_model, "stuck.csv", "--json").out)["sources"] == ["sepal_w"]
    iris[:5].to_csv("few.csv", index=False)
    few = cli("drift", iris_model, "few.csv")
    assert (few.status, "at least 20 rows" in few.error) == (1, True)
