"""A row of weight k counts as k rows, and one of almost no weight as none."""

from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import belieftorch as bt
from belieftorch.heads.tuned import TunedFusion, TunedNeighbors
from belieftorch.sources import ClassMean, DiscriminantSource, Gaussian, Kernel, Prior
from belieftorch.sources.ridge import KernelRidge
from belieftorch.support import as_support, repeated
from tests.heads.oracle import clusters

X, Y, QUERY = clusters((30, 25, 20), 3, dtype=torch.float64)


def weighted(features, labels, weights):
    return replace(as_support(features, labels, None), weights=weights.to(features))


def alone(source):
    return lambda: bt.Fusion({"only": source()}, reliability=1)


@pytest.mark.parametrize(
    "make",
    [
        bt.BEKNN,
        bt.Prototype,
        lambda: bt.AttributeFusion(n_components=1, categorical=[3]),
        lambda: bt.AttributeFusion(n_components=2, categorical=[3]),
        alone(Prior),
        alone(ClassMean),
    ],
)
def test_whole_weights_equal_repeated_rows(make):
    times = torch.randint(1, 5, (len(Y),))
    features, query = (torch.cat([x, torch.randint(3, (len(x), 1))], 1) for x in (X, QUERY))
    expected = make().fit(features.repeat_interleave(times, 0), Y.repeat_interleave(times))
    head = make()
    head.load_state_dict(make().fit(weighted(features, Y, times)).state_dict())
    assert_close(head(query).exp(), expected(query).exp(), atol=1e-6, rtol=0)


@pytest.mark.parametrize("centres", [1000, 20])
def test_kernel_ridge_weighs_its_rows(centres):
    times, rows = torch.randint(1, 5, (len(Y),)), torch.randperm(len(Y))
    copies = torch.cat([rows, rows.repeat_interleave(times[rows] - 1)])
    found, expected = (
        KernelRidge().fit(support, (0, 0.5), centres)(support.features, QUERY)
        for support in (weighted(X, Y, times).take(rows), as_support(X[copies], Y[copies], 3))
    )
    assert_close(found, expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "make",
    [
        *(bt.BEKNN, bt.EKNN, bt.AttributeFusion, TunedFusion, TunedNeighbors),
        *map(alone, (Gaussian, Kernel, DiscriminantSource, ClassMean)),
        lambda: bt.Fusion({"near": bt.BEKNN(), "linear": DiscriminantSource()}),
    ],
)
def test_rows_of_almost_no_weight_do_not_mislead(make):
    labels = torch.arange(240) % 2
    features = torch.randn(240, 3) + 3 * labels[:, None]
    wrong = torch.arange(240) >= 80
    rows = weighted(features, labels ^ wrong, torch.ones(240).masked_fill(wrong, 1e-4))
    assert (make().fit(rows).predict(features[:80] + 0.1) == labels[:80]).float().mean() > 0.9


def test_weights_last_through_edits():
    weights = torch.rand(len(Y), dtype=torch.float64) + 0.5
    head = bt.BEKNN().fit(weighted(X, Y, weights)).add(X[:2] + 1, Y[:2]).remove(rows=[0])
    assert_close(head.float().support_weights, torch.cat([weights[1:], torch.ones(2)]).float())


def test_repeats_follow_the_weights_and_keep_every_class():
    labels = torch.tensor([0, 0, 0, 0, 1, 2])
    rows = repeated(weighted(X[:6], labels, torch.tensor([0.5, 0.5, 0.5, 0.5, 3.2, 0.01])))
    assert rows.sizes == (2, 3, 1)
