import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import log_softmax
from torch.nn.functional import one_hot
from torch.testing import assert_close

from belieftorch.selection.weights import fit_weights


def problem(seed, rows=80):
    """Five sources, from helpful to misleading. The third repeats the first, with more noise."""
    labels = torch.arange(rows) % 4
    noise = torch.randn(rows, 5, 4, generator=torch.Generator().manual_seed(seed))
    evidence = noise + torch.tensor([1, 0.5, 0, -0.5, -1])[:, None] * one_hot(labels)[:, None]
    evidence[:, 2] += evidence[:, 0]
    return evidence, labels


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("seed", "rows"), [(0, 80), (1, 80), (2, 4000)])
def test_weights_match_scipy(seed, rows, dtype):
    evidence, labels = problem(seed, rows)

    def loss(w):
        logs = log_softmax(w @ evidence.double().numpy(), 1)[np.arange(rows), labels.numpy()]
        return -logs.sum() + 1.5 * ((w - 0.1) ** 2).sum()

    expected = minimize(loss, np.ones(5), bounds=[(0, None)] * 5).x
    found = fit_weights(evidence.to(dtype), labels, 0.1, 3.0)
    np.testing.assert_allclose(found, expected, atol=2e-3)
    assert found[-1] == 0


def test_a_batch_is_solved_as_its_members_are():
    (a, labels), (b, _) = problem(0), problem(1)
    prior_weights, prior_strength = torch.rand(5), 1 + torch.rand(5)
    expected = torch.stack(
        [fit_weights(e, labels, prior_weights, prior_strength) for e in (a, 50 * b)]
    )
    found = fit_weights(torch.stack([a, 50 * b]), labels, prior_weights, prior_strength)
    assert_close(found, expected, atol=1e-3, rtol=0)


def test_a_gpu_gets_the_same_weights_with_few_waits(gpu):
    evidence, labels = problem(0)
    moved = evidence.to(gpu.device), labels.to(gpu.device)
    with gpu.counting() as counts:
        found = fit_weights(*moved, 0.1, 3.0)
    assert_close(found.cpu(), fit_weights(evidence, labels, 0.1, 3.0))
    assert counts.waits.total() <= 2
    assert not counts.float64
