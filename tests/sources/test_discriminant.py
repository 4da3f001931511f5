"""The closed forms against scikit-learn, and the adapters."""

from dataclasses import replace

import pytest
import torch
from sklearn.linear_model import LogisticRegression
from torch.testing import assert_close

from belieftorch import Fusion
from belieftorch.selection.folds import SharedFolds
from belieftorch.sources import DiscriminantSource, EstimatorSource, ModuleSource
from belieftorch.sources.discriminant import PRIOR_ROWS, linear_discriminants
from belieftorch.support import as_support


@pytest.mark.parametrize("width", [5, 50])
def test_the_discriminants_are_gaussian_log_odds(width):
    labels = torch.tensor([0] * 12 + [1] * 8 + [2] * 10)
    points = torch.randn(30, width, dtype=torch.float64) + labels[:, None]
    means = torch.stack([points[labels == c].mean(0) for c in range(3)])
    scatter = (points - means[labels]).mT @ (points - means[labels])
    for found, prior in zip(
        linear_discriminants(as_support(points, labels, 3)), PRIOR_ROWS, strict=True
    ):
        sphere = scatter.trace() / (27 * width) * torch.eye(width, dtype=torch.float64)
        covariance = (scatter + prior * width * sphere) / (27 + prior * width)
        density = torch.distributions.MultivariateNormal(means, covariance).log_prob(
            points[:, None]
        )
        expected = (density + labels.bincount().double().log()).log_softmax(1)
        assert_close((points @ found[:-1] + found[-1]).log_softmax(1), expected)


def test_the_kernel_follows_a_boundary_that_no_line_can():
    points = torch.randn(800, 2)
    labels = (points.prod(1) > 0).long()
    for kernel, low, high in ((True, 0.9, 1), (False, 0.3, 0.7)):
        source = DiscriminantSource(kernel=kernel).fit(points[:300], labels[:300])
        assert low < (source.evidence(points[300:]).argmax() == labels[300:]).float().mean() <= high


def test_a_bounded_sample_is_scored_and_has_every_class():
    labels = torch.tensor([0] * 9000 + [1] * 997 + [2] * 2 + [3])
    splits = SharedFolds.of(as_support(torch.randn(10_000, 1), labels, 4))
    assert labels[splits.scored].bincount().tolist() == pytest.approx([1843, 204, 1, 1], abs=2)
    assert labels[splits.scored][~splits.class_seen_in_training].tolist() == [3]


def test_an_adapters_plausibilities_follow_its_models_probabilities():
    points, labels = torch.randn(60, 4, dtype=torch.float64), torch.arange(60) % 3
    points += 2 * torch.eye(4)[labels]
    model = LogisticRegression().fit(points, labels)
    layer = torch.nn.Linear(4, 3).double()
    layer.weight.data, layer.bias.data = torch.tensor(model.coef_), torch.tensor(model.intercept_)
    expected = torch.tensor(model.predict_proba(points))
    with_dropout = torch.nn.Sequential(torch.nn.Dropout(), layer, torch.nn.Softmax(1))
    for source in (EstimatorSource(model), ModuleSource(layer), ModuleSource(with_dropout)):
        contour = source.fit(points, labels).evidence(points).contour()
        assert_close(contour / contour.sum(1, keepdim=True), expected, atol=1e-5, rtol=0)
    others = (labels + 1) % 3
    found = ModuleSource(layer).fit(points, others).evidence(points).argmax()
    assert (found == others).float().mean() > 0.7


def test_a_classifier_gets_the_real_weights_and_the_numbers_of_the_classes():
    points, labels = torch.randn(60, 2, dtype=torch.float64), 1 + torch.arange(60) % 3
    rows = replace(as_support(points, labels, 4), weights=torch.rand(60) + 0.1)
    model = LogisticRegression(class_weight={0: 5, 2: 100})
    found = Fusion({"only": model}, reliability=1).fit(rows).evidence(points).contour()
    model.set_params(class_weight={2: 100}).fit(points, labels, rows.weights.numpy())
    expected = torch.tensor(model.predict_proba(points))
    assert_close(found[:, 1:] / found.sum(1, keepdim=True), expected, atol=1e-5, rtol=0)
