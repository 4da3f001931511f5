import numpy as np

from benchmarks.accuracy import ignorance, sources
from benchmarks.paper.data import load_table


def test_the_conditions_spoil_the_stated_number_of_views():
    labels = np.arange(40) % 4
    views = [labels[:, None] + 0.1 * np.eye(40, 2)] * 4
    found = sources.conditions(views, labels, views, 0)
    for name, count in {"clean": 0, "swapped": 1, "noisy": 2, "missing": 2}.items():
        changed = (np.stack(found[name]) != np.stack(views)).any(-1)
        assert (changed.sum(0) == count).all()


def test_fumls_conflicting_rows_follow_its_protocol():
    labels, test = np.arange(1000) % 4, np.arange(500, 1000)
    views = [np.arange(1000.0)[:, None]] * 3
    found = np.hstack(sources.conflicting(views, labels, test, 0))
    # The first row of the class c is row c, whose value is c too.
    swapped = found == ((labels[test] + 1) % 4)[:, None]
    assert np.bincount(swapped.sum(1)).tolist() == [300, 200]
    noisy = (found != test[:, None]) & ~swapped
    assert 20 < noisy.any(1).sum() <= 50
    assert noisy.sum(1).max() == 2
    assert 0.35 < (found - test[:, None])[noisy].std() < 0.65


def test_fusion_leads_the_peers_under_noise():
    results = sources.measure(*sources.load_views("wine"), folds=2).set_index("method")
    assert results.clean.min() > 90
    assert results.noisy.idxmax() == "FusionClassifier"


def test_widths_tell_far_rows_from_ordinary_ones():
    found = ignorance.measure(load_table("iris"), ignorance.MODELS["BEKNN"])
    assert found["ordinary rows"] < 0.4 < 0.9 < found["far rows"]
    assert found["3 rows a class less 100"] > 0.05
