"""``--source`` gives the `FusionClassifier` that Python would."""

import json

import numpy as np
import pytest

import belieftorch


def test_sources_answer_as_in_python_and_may_be_absent(cli, iris, iris_csv):
    cli("fit", iris_csv, "--source", "sepal=1-2", "--source", "petal=petal_*", "-o", "m")
    X = iris.drop(columns="species")
    sources = {"sepal": ["sepal_l", "sepal_w"], "petal": ["petal_l", "petal_w"]}
    model = belieftorch.FusionClassifier(sources, random_state=0).fit(X, iris.species)
    X.loc[0, "sepal_l"] = 500
    X.to_csv("new.csv", index=False)
    table, report = cli("predict", "m", "new.csv").table, model.report(X)
    np.testing.assert_allclose(table.filter(regex="^p_"), model.predict_proba(X), atol=1e-6)
    np.testing.assert_allclose(table.reliability_sepal, report.reliability[:, 0], atol=1e-3)
    assert table.says_petal.tolist() == model.classes_[report.says[:, 1]].tolist()
    sepal = json.loads(cli("explain", "m", "new.csv", "--json").out)["reports"][0]
    assert (sepal["source"], sepal["reliability"]) == ("sepal", pytest.approx(0, abs=0.01))

    X[sources["petal"]].to_csv("petals.csv", index=False)
    result = cli("predict", "m", "petals.csv")
    assert "lacks 'sepal_l', 'sepal_w'" in result.err
    assert (result.table.prediction == iris.species).mean() > 0.9
    assert ["sepal", "nothing", "0.000"] in map(
        str.split, cli("explain", "m", "petals.csv").out.splitlines()
    )
    X.drop(columns="sepal_l").to_csv("part.csv", index=False)
    assert "needs 'sepal_l'" in cli("predict", "m", "part.csv").error

    petals = X[sources["petal"]].assign(ticket=range(150))
    petals.to_csv("kept.csv", index=False)
    assert cli("predict", "m", "kept.csv").out == result.out
    for renamed in {"length": 5, "width": 3}, {"sepl_l": 5}:
        X[sources["petal"]].assign(**renamed).to_csv("renamed.csv", index=False)
        assert f"does not know '{next(iter(renamed))}'" in cli("predict", "m", "renamed.csv").error


def test_the_views_of_a_file_are_its_sources(cli, iris):
    X = iris.drop(columns="species").to_numpy()[::3]
    np.savez("v.npz", view1=X[:, :2], view2=X[:, 2:], labels=np.arange(150)[::3] // 50)
    options = ["--model", "sources", "--rule", "yager", "--reliability", "0.9"]
    assert cli("fit", "v.npz", "-o", "m", *options).status == 0
    model = belieftorch.load("m")
    assert model.sources == {"view1": ["view1_1", "view1_2"], "view2": ["view2_1", "view2_2"]}
    assert (model.rule, model.reliability) == ("yager", 0.9)


def test_explain_names_the_source_that_one_conflicts_with(cli, iris, iris_csv):
    options = ["--source", "sepal=1-2", "--source", "petal=3-4", "--reliability", "0.9"]
    cli("fit", iris_csv, *options, "-o", "m")
    X = iris.drop(columns="species")
    mixed = X.loc[[0]].assign(petal_l=X.petal_l[120], petal_w=X.petal_w[120])
    mixed.to_csv("mixed.csv", index=False)
    conflict = float(belieftorch.load("m").report(mixed).conflict[0, 0, 1])
    assert conflict > 0.5
    shown = cli("explain", "m", "mixed.csv").out
    assert f"petal ({conflict:.2f})" in shown
    assert f"sepal ({conflict:.2f})" in shown
