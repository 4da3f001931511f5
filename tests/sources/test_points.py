"""The parts that tables' sources are built from, each against an independent implementation."""

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_t, rankdata, zscore
from sklearn.kernel_ridge import KernelRidge as ScikitRidge
from sklearn.metrics.pairwise import rbf_kernel
from torch.nn.functional import one_hot
from torch.testing import assert_close

from belieftorch.neighbors.distances import STANDARD
from belieftorch.neighbors.index import Index
from belieftorch.sources.gaussian import Gaussians
from belieftorch.sources.ridge import KERNELS, KernelRidge, label_gradients
from belieftorch.sources.sampling import first, shuffled
from belieftorch.sources.scalings import SCALINGS, embed, encode, principal_axes
from belieftorch.support import as_support
from belieftorch.transforms.gaps import fill_gaps, fit_precision
from belieftorch.transforms.table import TableVectors
from tests.heads.tuned.tables import blobs, normal

X, Y = blobs()
ROWS = as_support(X, Y, 3)
QUERY = blobs(20, seed=1)[0]


def test_the_kernel_is_scikit_learns_ridge_regression():
    targets = one_hot(Y).numpy() - 1 / 3
    expected = ScikitRidge(alpha=0.1, kernel="rbf", gamma=2).fit(X, targets).predict(QUERY)
    found = KernelRidge().fit(ROWS, KERNELS["gaussian"])(X, QUERY).mT
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_with_fewer_centres_it_solves_nystroms_normal_equations():
    x, y = blobs(2500)
    across, among = rbf_kernel(x[:20], x, gamma=2), rbf_kernel(x[:20], gamma=2) + 0.01 * np.eye(20)
    targets = one_hot(y).double()
    targets = (targets - targets.mean(0)).numpy()
    expected = np.linalg.solve(across @ across.T + 0.1 * among, across @ targets)
    found = KernelRidge().fit(as_support(x, y, 3), KERNELS["gaussian"], 20).strengths
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_held_out_kernel_scores_are_those_of_a_fit_without_the_fold():
    (x, y), folds, ridge = blobs(300), torch.randperm(300).chunk(4), KernelRidge(ridge=0.03)
    held_out = ridge.fit_held_out(as_support(x, y, 3), 0.2, torch.cdist(x, x).square(), folds)
    oracle, targets = ScikitRidge(alpha=0.03, kernel="rbf", gamma=0.2), np.eye(3)[y] - 1 / 3
    np.testing.assert_allclose(ridge.strengths, oracle.fit(x, targets).dual_coef_, atol=1e-7)
    kept = torch.cat(folds[1:])
    expected = oracle.fit(x[kept], targets[kept]).predict(x[folds[0]])
    np.testing.assert_allclose(held_out[folds[0]], expected, atol=1e-7)


def test_label_gradients_match_autograd():
    strengths = KernelRidge().fit(ROWS, KERNELS["laplace"]).strengths
    expected = torch.func.jacrev(lambda x: (x - X[1:]).norm(dim=1).neg().exp() @ strengths[1:])
    assert_close(label_gradients(ROWS).view(3, 90, 3)[:, 0], expected(X[0]))


@pytest.mark.parametrize("width", [3, 70])
def test_the_nearest_of_each_class_match_enumeration(width):
    labels = torch.tensor([0] * 700 + [1] * 9 + [2] * 2 + [4] * 300)[normal(1011).argsort()]
    points, query = normal(1011, width) / width**0.5, normal(50, width, seed=1) / width**0.5
    found = Index(as_support(points, labels, 5), STANDARD).nearest(query, 3)
    for label in range(5):
        own = torch.cdist(points[labels == label], query)
        best = torch.cat([own, torch.full((3, 50), torch.inf).double()]).sort(0).values[:3]
        assert_close(found[label], best)


def test_any_first_rows_are_stratified_and_hold_the_rare_classes():
    labels = torch.tensor([0] * 1500 + [2] * 495 + [9] * 5 + [-1] * 3)
    rows = shuffled(as_support(torch.arange(2003.0)[:, None], labels, None), 1)
    assert rows.features[:, 0].sort().values.tolist() == list(range(2000))
    assert first(rows, 3).counts.tolist() == [1, 1, 1]
    assert first(rows, 405).counts.tolist() == pytest.approx([301, 99, 5], abs=1)


@pytest.mark.parametrize("scaling", SCALINGS)
def test_a_folds_embedding_never_sees_the_labels_of_other_rows(scaling):
    train = torch.stack([torch.arange(60), torch.arange(30, 90)])
    relabelled = ROWS.relabelled(torch.cat([Y[:60], Y[60:].roll(1)]))
    vectors = encode(ROWS, scaling)
    one, other = (embed(vectors, rows, scaling, train).features for rows in (ROWS, relabelled))
    assert torch.equal(one[0], other[0])
    assert torch.equal(one[1], other[1]) == (scaling in ("standard", "raw", "rank"))


def test_a_batch_of_folds_is_fitted_as_each_fold_is():
    batch = ROWS.take(torch.stack([torch.arange(50), torch.arange(40, 90)]))
    gaussians, ridge = Gaussians().fit(batch), KernelRidge().fit(batch, KERNELS["laplace"], 20)
    for fold, (points, labels) in enumerate(zip(batch.features, batch.labels, strict=True)):
        own = as_support(points, labels, 3)
        assert_close(gaussians(QUERY)[fold], Gaussians().fit(own)(QUERY), atol=1e-5, rtol=1e-5)
        expected = KernelRidge().fit(own, KERNELS["laplace"], 20)(points, QUERY)
        assert_close(ridge(batch.features, QUERY)[fold], expected)


def test_class_densities_are_students():
    fitted = Gaussians().fit(ROWS)
    points, query = (x.numpy() @ fitted.axes.numpy() for x in (X, QUERY))
    expected = []
    for own in (points[Y.numpy() == c] for c in range(3)):
        shape = (30 * np.cov(own.T, bias=True) + 3 * np.eye(3)) / 33
        expected.append(multivariate_t(own.mean(0), shape, df=5).logpdf(query))
    assert np.ptp(fitted(QUERY)[1].numpy() - expected) < 1e-4


def test_vectors_are_z_scores_ranks_and_one_hot_codes():
    assert_close(TableVectors().fit(X)(QUERY), (QUERY - X.mean(0)) / X.std(0, correction=0))
    ranks = zscore(rankdata(X.round(), axis=0))
    np.testing.assert_allclose(TableVectors().fit(X.round(), "rank")(X.round()), ranks, atol=1e-9)
    mixed = torch.cat([Y[:, None], X], 1)
    found = TableVectors().fit(mixed, "standard", (0,))(3 * mixed)[:, :3]
    assert_close(found, (3 * X - X.mean(0)) / X.std(0, correction=0))
    codes = 7.0 * Y[:, None]
    assert_close(TableVectors().fit(codes, "rank", (0,))(codes), (one_hot(Y) - 1 / 3) * 2**0.5)
    with pytest.raises(ValueError, match="names column 3, but there are 3"):
        TableVectors().fit(X, "standard", (3,))


@pytest.mark.parametrize("scaling", SCALINGS)
@pytest.mark.parametrize("width", [3, 200])
def test_points_are_centred_and_one_apart(scaling, width):
    x = normal(90, width).exp()
    embedding = encode(as_support(x, Y, 3), scaling)
    learned = embed(embedding, as_support(x, Y, 3), scaling)
    points = embedding(x)
    assert_close(learned.features, points.float())
    assert points.mean(0).abs().max() < 1e-9
    assert torch.cdist(points, points).square().mean().item() == pytest.approx(1)


@pytest.mark.parametrize("shape", [(20, 6), (6, 20)])
def test_principal_axes_match_the_svd(shape):
    axes, lengths = principal_axes(normal(*shape), 4)
    _, values, vectors = torch.linalg.svd(normal(*shape))
    assert_close(lengths[0].flip(0), values[:4])
    assert_close((vectors[:4] @ axes.flip(1)).abs(), torch.eye(4).double())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gaps_take_their_conditional_mean(dtype):
    points = (normal(200, 6) @ normal(6, 6, seed=1)).to(dtype)
    precision, gaps = fit_precision(points), normal(200, 6, seed=2) > 0
    covariance = precision.double().inverse()
    filled = fill_gaps(points.masked_fill(gaps, torch.nan), precision).double()
    for row, gap, found in zip(points.double(), gaps, filled, strict=True):
        expected = covariance[:, ~gap] @ torch.linalg.solve(covariance[~gap][:, ~gap], row[~gap])
        assert_close(found, expected, atol=1e-3, rtol=0)
