import pandas as pd
import pytest
from sklearn.datasets import load_breast_cancer

from benchmarks.accuracy import calibration, decisions
from benchmarks.paper.data import load_table


def test_the_report_gives_rates_near_those_asked_for(monkeypatch):
    monkeypatch.setattr(decisions, "OURS", {"BEKNN": decisions.OURS["BEKNN"]})
    table = load_table("wine")
    results = pd.DataFrame(
        found
        for seed in range(6)
        for found in decisions.measure(table, seed=seed, rows=170, peers=False)
    ).assign(table="wine")
    means = results.groupby("quantity").value.mean()
    assert means["coverage at 90%"] == pytest.approx(90, abs=6)
    assert means["false rejections at 10%"] == pytest.approx(10, abs=6)
    assert means["unseen class flagged at 5%"] > 3 * means["false rejections at 5%"]
    assert "\n| BEKNN, held-out rows | " in decisions.report(results)
    assert "\n| BEKNN | wine | " in decisions.report(results, by_table=True)


def test_the_default_is_less_often_sure_and_wrong_than_the_papers_method():
    cancer = load_breast_cancer(as_frame=True).frame
    paper, default = (calibration.measure(cancer, m) for m in [*calibration.MODELS.values()][:2])
    assert default["wrong when 99% sure"] < 1 < paper["wrong when 99% sure"]
    assert default["log-loss"] < 0.6 * paper["log-loss"]
