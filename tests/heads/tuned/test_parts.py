"""Each part of the tuned heads against an independent implementation."""

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_t, rankdata, zscore
from sklearn.kernel_ridge import KernelRidge
from torch.nn.functional import one_hot
from torch.testing import assert_close

from belieftorch.heads.attribute_fusion import AttributeFusion
from belieftorch.heads.tuned import kernel
from belieftorch.heads.tuned.attributes import fit_attributes
from belieftorch.heads.tuned.curves import fit_curves
from belieftorch.heads.tuned.embedding import SCALINGS, Embedding, principal_axes
from belieftorch.heads.tuned.gaps import fill_gaps, fit_precision
from belieftorch.heads.tuned.gaussians import Gaussians
from belieftorch.heads.tuned.rows import Rows
from tests.heads.tuned.tables import blobs, normal

X, Y = blobs()
ROWS = Rows(X, Y, 3)
QUERY = blobs(20, seed=1)[0]


def test_the_kernel_is_the_mean_of_its_parts_ridge_regressions(monkeypatch):
    monkeypatch.setattr(kernel, "_PART", 45)
    targets = one_hot(Y).numpy() - 1 / 3
    ridge = KernelRidge(alpha=0.1, kernel="rbf", gamma=2)
    halves = [ridge.fit(X[s], targets[s]).predict(QUERY) for s in (slice(45), slice(45, 90))]
    found = kernel.Kernel().fit(ROWS, kernel.GAUSS)(torch.cdist(X, QUERY))
    np.testing.assert_allclose(found, np.mean(halves, 0) + 1 / 3, atol=1e-6)


def test_label_gradients_match_autograd():
    strengths = kernel.Kernel().fit(ROWS, kernel.LAPLACE).strengths
    expected = torch.func.jacrev(lambda x: (x - X[1:]).norm(dim=1).neg().exp() @ strengths[1:])
    assert_close(kernel.label_gradients(ROWS).view(3, 90, 3)[:, 0], expected(X[0]))


def test_class_densities_are_students():
    fitted = Gaussians().fit(ROWS)
    points, query = (x.numpy() @ fitted.axes.numpy() for x in (X, QUERY))
    expected = []
    for own in (points[Y.numpy() == c] for c in range(3)):
        shape = (30 * np.cov(own.T, bias=True) + 3 * np.eye(3)) / 33
        expected.append(multivariate_t(own.mean(0), shape, df=5).logpdf(query))
    assert np.ptp(fitted(QUERY)[:, 1].numpy() - np.transpose(expected)) < 1e-4


def test_curves_are_z_scores_ranks_and_one_hot_codes():
    assert_close(
        fit_curves(ROWS, "standard", ()).apply(QUERY), (QUERY - X.mean(0)) / X.std(0, correction=0)
    )
    tied = ROWS._replace(features=X.round())
    ranks = zscore(rankdata(tied.features, axis=0))
    np.testing.assert_allclose(fit_curves(tied, "rank", ()).apply(tied.features), ranks, atol=1e-9)
    codes = ROWS._replace(features=7.0 * Y[:, None])
    assert_close(
        fit_curves(codes, "rank", (0,)).apply(codes.features), (one_hot(Y) - 1 / 3) * 2**0.5
    )


@pytest.mark.parametrize("scaling", SCALINGS)
@pytest.mark.parametrize("width", [3, 200])
def test_points_are_centred_and_one_apart(scaling, width):
    x = normal(90, width).exp()
    points = Embedding().fit(ROWS._replace(features=x), scaling)(x)
    assert points.mean(0).abs().max() < 1e-9
    assert torch.cdist(points, points).square().mean().item() == pytest.approx(1)


@pytest.mark.parametrize("shape", [(20, 6), (6, 20)])
def test_principal_axes_match_the_svd(shape):
    axes, lengths = principal_axes(normal(*shape), 4)
    _, values, vectors = torch.linalg.svd(normal(*shape))
    assert_close(lengths.flip(0), values[:4])
    assert_close((vectors[:4] @ axes.flip(1)).abs(), torch.eye(4).double())


def test_each_attribute_has_the_density_of_its_count():
    found = fit_attributes(ROWS, torch.tensor([3, 1, 2]), ()).log_density(QUERY)
    for column, count in enumerate([3, 1, 2]):
        expected = AttributeFusion(n_components=count).fit(X, Y).log_density(QUERY)
        assert_close(found[:, column], expected[:, column])


def test_folds_are_stratified_and_train_on_every_class():
    labels = torch.tensor([0] * 20 + [1] * 2 + [2])
    folds = Rows(normal(23, 1), labels, 3).folds()
    assert sorted(torch.cat([held for _, held in folds]).tolist()) == list(range(22))
    for train, held in folds:
        assert sorted([*train.tolist(), *held.tolist()]) == list(range(23))
        assert set(labels[train].tolist()) == {0, 1, 2}
        assert (labels[held] == 0).sum() == 4


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gaps_take_their_conditional_mean(dtype):
    points = (normal(200, 6) @ normal(6, 6, seed=1)).to(dtype)
    precision, gaps = fit_precision(points), normal(200, 6, seed=2) > 0
    covariance = precision.double().inverse()
    filled = fill_gaps(points.masked_fill(gaps, torch.nan), precision).double()
    for row, gap, found in zip(points.double(), gaps, filled, strict=True):
        expected = covariance[:, ~gap] @ torch.linalg.solve(covariance[~gap][:, ~gap], row[~gap])
        assert_close(found, expected, atol=1e-3, rtol=0)
