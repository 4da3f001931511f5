import numpy as np
import pytest
import torch
from scipy.spatial.distance import jensenshannon
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from belieftorch import AttributeFusionClassifier
from benchmarks.paper import baselines, methods, reconstructions
from benchmarks.paper.data import load_table
from benchmarks.paper.splits import draw, folds


@pytest.fixture(scope="module")
def wine():
    return load_table("wine")


def as_indices(splits):
    return [
        (np.flatnonzero(labels >= 0), test[truth >= 0].numpy())
        for labels, test, truth in zip(*splits, strict=True)
    ]


@pytest.mark.parametrize("percent", [None, 40, 90])
def test_splits_are_stratified_partitions(wine, percent):
    splits = draw(wine.labels, repeats=3, seed=0, percent=percent)
    assert len(splits.test) == (3 if percent else 15)
    for (train, test), labels, truth in zip(
        as_indices(splits), splits.labels, splits.truth, strict=True
    ):
        assert sorted([*train, *test]) == list(range(178))
        assert labels[train].tolist() == wine.labels[train].tolist()
        assert truth[truth >= 0].tolist() == wine.labels[test].tolist()
        expected = np.bincount(wine.labels) * (percent or 80) / 100
        np.testing.assert_allclose(np.bincount(wine.labels[train]), expected, atol=1.5)
    assert splits.accuracy(torch.tensor(wine.labels)[splits.test]).eq(100).all()


@pytest.mark.parametrize("method", ["Experiment 1", "Xu", "Evidential distance", "Murphy"])
def test_a_batch_of_splits_scores_as_the_estimator_does_on_each(wine, method, monkeypatch):
    monkeypatch.setattr(methods, "_CELLS", 4 * wine.features.size)
    found = methods.fusion_accuracy(wine, methods=[method], repeats=2, seed=1, device="cpu")
    model = AttributeFusionClassifier(calibration=None, reliability=1, **methods.OPTIONS[method])
    expected = cross_val_score(model, wine.features, wine.labels, cv=folds(2, 1))
    np.testing.assert_allclose(found[method], 100 * expected)


def test_held_out_rows_do_not_reach_the_fit(wine):
    splits = draw(wine.labels, repeats=1, seed=0, percent=60)
    features = torch.tensor(wine.features)
    spoiled = features.index_fill(0, splits.test[0], 1e4)
    names = [*methods.EVIDENTIAL, "Experiment 2"]
    first, second = (
        methods._predict(names, x, splits.labels, features[splits.test], 0)
        for x in (features, spoiled)
    )
    torch.testing.assert_close(first, second)


def test_weighted_knn_and_the_papers_eknn_match_scikit_learn(wine):
    _, weighted, eknn, _ = methods.neighbor_accuracy(wine, k=24, repeats=4, seed=0, device="cpu")
    cv = as_indices(draw(wine.labels, repeats=4, seed=0, percent=70))
    for found, k in [(weighted, 24), (eknn, 1)]:
        model = make_pipeline(StandardScaler(), KNeighborsClassifier(k, weights="distance"))
        expected = cross_val_score(model, wine.features, wine.labels, cv=cv).mean()
        assert found == pytest.approx(100 * expected)


def test_baselines_are_repeatable(wine):
    first, second = (
        baselines.accuracy(wine, method="Decision tree", repeats=2, seed=3) for _ in range(2)
    )
    assert first == second
    assert len(first) == 10


def test_jiang_reconstruction_by_hand():
    features = torch.tensor([[0.0, 5], [2, 5], [4, 5], [6, 5], [10, 5], [99, 99]])
    vertices = reconstructions.triangles(features, torch.tensor([[0, 0, 0, 1, 1, -1]]), 2)
    assert vertices.tolist() == [[[[0, 2, 4], [6, 8, 10]], [[5, 5, 5], [5, 5, 5]]]]
    mass = reconstructions.jiang(vertices, torch.tensor([[[3.0, 5], [50, 7]]]))
    similarity = 1 - torch.tensor([[3 + 1 + 1, 3 + 5 + 7], [10 + 8 + 6, 4 + 2 + 0]]) / 30
    torch.testing.assert_close(mass.pignistic()[0], similarity / similarity.sum(-1, keepdim=True))


def test_pan_reconstruction_against_scipy():
    shares = np.random.default_rng(0).dirichlet(np.ones(3), size=4)
    doubt = jensenshannon(shares, shares.mean(0, keepdims=True), base=2, axis=1) ** 2
    singletons = (shares * (1 - doubt[:, None]) + doubt[:, None]).prod(0) - doubt.prod()
    expected = (singletons + doubt.prod() / 3) / (singletons.sum() + doubt.prod())
    mass = reconstructions.pan(torch.tensor(np.log(7 * shares))[None, None])
    np.testing.assert_allclose(mass.pignistic()[0, 0], expected)
