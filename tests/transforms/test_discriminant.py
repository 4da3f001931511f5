import math

import numpy as np
import pytest
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from torch.testing import assert_close

from belieftorch.transforms import Discriminant, Whiten


def samples(classes, width, dtype=torch.float64):
    """Classes of unequal size, with noise that is correlated."""
    generator = torch.Generator().manual_seed(0)
    labels = torch.arange(classes).repeat_interleave(torch.arange(classes) % 4 + 3)
    centres, noise, mixing = (
        torch.randn(shape, generator=generator, dtype=dtype)
        for shape in [(classes, width), (len(labels), width), (width, width)]
    )
    return 2 * centres[labels] + noise @ mixing / math.sqrt(width) + 3, labels


def metric(transform):
    """The quadratic form of the squared distances, which no rotation of the output changes."""
    return transform.matrix @ transform.matrix.mT


@pytest.mark.parametrize(("classes", "width"), [(4, 9), (6, 6), (12, 3), (3, 40), (5, 1)])
@pytest.mark.parametrize(("shrinkage", "floor"), [(0.7, 0.2), (0.05, 0.03), (1, 0.5)])
def test_it_matches_scikit_learn_and_an_eigendecomposition(classes, width, shrinkage, floor):
    x, y = samples(classes, width)
    plain, shrunk = (
        LinearDiscriminantAnalysis(solver="lsqr", shrinkage=s).fit(x, y) for s in (None, shrinkage)
    )
    values, axes = np.linalg.eigh(shrunk.covariance_ * width / np.trace(shrunk.covariance_))
    whitening = axes / np.sqrt(values)
    noise = np.trace(whitening.T @ plain.covariance_ @ whitening) / width
    between = np.cov(plain.means_ @ whitening, rowvar=False, aweights=plain.priors_, bias=True)
    variances, axes = np.linalg.eigh(np.atleast_2d(between))
    matrix = whitening @ axes * np.sqrt(floor + (1 - floor) * variances / (variances + noise))
    found = Discriminant(shrinkage=shrinkage, floor=floor).fit(x, y)
    assert_close(metric(found), torch.from_numpy(matrix @ matrix.T))
    assert_close(found(x[None]), x[None] @ found.matrix)


def test_a_floor_of_one_is_plain_whitening():
    x, y = samples(4, 9)
    assert_close(Discriminant(shrinkage=0.6, floor=1).fit(x, y)(x), Whiten(0.6).fit(x, y)(x))


@pytest.mark.parametrize(("scale", "offset"), [(1e-30, 0), (1e30, 0), (1, 1e3)])
def test_the_unit_and_the_origin_do_not_matter(scale, offset):
    x, y = samples(4, 9, torch.float32)
    found, expected = (Discriminant().fit(each, y) for each in (x * scale + offset, x))
    assert_close(found.matrix, expected.matrix, atol=1e-3, rtol=0)


def test_padding_and_the_numbers_of_the_classes_do_not_matter():
    x, y = samples(4, 9)
    padded = torch.cat([torch.full_like(x[:2], math.nan), x])
    found = Discriminant().fit(padded, torch.cat([torch.tensor([-1, -1]), 10**9 - 7 * y]))
    assert_close(metric(found), metric(Discriminant().fit(x, y)))


@pytest.mark.parametrize("width", [2, 9])
def test_degenerate_classes_give_the_limits_of_the_formula(width):
    labels, identity = torch.arange(6) // 2, torch.eye(width)
    for value in (0.0, 3.0):  # nothing tells the classes apart
        same = Discriminant().fit(torch.full((6, width), value), labels)
        assert_close(metric(same), 0.2 * identity)
    x, _ = samples(4, width, torch.float32)
    one_class = torch.zeros(len(x), dtype=torch.int64)
    expected = 0.2 * metric(Whiten(0.7).fit(x, one_class))
    assert_close(metric(Discriminant().fit(x, one_class)), expected)
    # Without noise, the one direction in which the classes differ keeps its whole weight.
    noiseless = Discriminant().fit(labels[:, None] * identity[0], labels)
    assert_close(metric(noiseless), (0.2 + 0.8 * identity[0]).diag(), atol=5e-3, rtol=0)


def test_gradients_flow_through_the_fit():
    x, y = samples(3, 4)
    assert torch.autograd.gradcheck(lambda x: Discriminant().fit(x, y)(x[:2]), x.requires_grad_())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Discriminant(floor=0), "floor"),
        (lambda: Discriminant(shrinkage=0), "shrinkage"),
        (lambda: Discriminant().fit(torch.ones(4, 2)), "labels"),
        (lambda: Discriminant().fit(torch.ones(4, 2), torch.full((4,), -1)), "labels"),
        (lambda: Discriminant().fit(torch.ones(3, 4, 2), torch.arange(4)), "one set"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_gpu_agrees_in_a_fixed_order_and_without_float64(gpu):
    x, y = samples(4, 9, torch.float32)
    there = x.to(gpu.device), y.to(gpu.device)
    with gpu.counting() as counts:
        found = Discriminant().fit(*there)
    assert_close(found.matrix.cpu(), Discriminant().fit(x, y).matrix)
    assert counts.waits.total() <= 2
    assert not counts.float64
    # On MPS the values are summed in a fixed order first, and then only zeros are added to them.
    assert gpu.kind == "mps" or not counts.unordered
