import math

import pytest
import torch
from scipy.optimize import minimize_scalar
from torch.nn.functional import cross_entropy, nll_loss
from torch.testing import assert_close

from belieftorch.mass import ProductMass
from belieftorch.selection.temperature import raised_temperature, search_temperature

LOGS = torch.randn(200, 4, generator=torch.Generator().manual_seed(0)) * 2
LABELS = torch.multinomial(LOGS.softmax(1), 1, generator=torch.Generator().manual_seed(1))[:, 0]
SCORES = (LOGS - LOGS.amax(1, keepdim=True)) * torch.tensor([0.01, 1, 300])[:, None, None]


@pytest.mark.parametrize("softmax", [False, True])
def test_each_candidate_gets_scipys_minimum(softmax):
    found = search_temperature(SCORES if softmax else ProductMass(SCORES), LABELS)
    for scores, temperature, least in zip(SCORES.double(), *found, strict=True):

        def loss(log_temperature, scores=scores):
            logs = scores / math.exp(log_temperature)
            if softmax:
                return cross_entropy(logs, LABELS).item()
            return nll_loss(ProductMass(logs).log_pignistic(), LABELS).item()

        best = minimize_scalar(loss, bounds=(-8, 8), method="bounded")
        assert math.log(temperature) == pytest.approx(best.x, abs=5e-3)
        assert least.item() == pytest.approx(best.fun, abs=1e-5)


def test_a_wide_tolerance_gives_the_best_point_of_the_grid():
    found = search_temperature(SCORES, LABELS, low=-2, high=2, step=1, tolerance=2)
    assert found.temperature.log().tolist() == pytest.approx([-2, 0, 2])


def test_a_gpu_is_never_waited_for(gpu):
    mass, labels = ProductMass(SCORES).to(gpu.device), LABELS.to(gpu.device)
    with gpu.counting() as counts:
        found = search_temperature(mass, labels)
    assert counts.waits.total() == (gpu.kind == "mps")  # MPS waits to receive the grid
    assert max(counts.float64.values(), default=0) < 100
    expected = search_temperature(ProductMass(SCORES), LABELS).temperature
    assert_close(found.temperature.cpu().double(), expected, rtol=3e-3, atol=0)


def test_a_raised_temperature_is_the_mode_of_its_posterior():
    # Of two classes, the one with possibility p has the pignistic probability p / 2.
    mass = ProductMass(torch.tensor([0.0, -12.0]).expand(7, 2))
    labels, rises = torch.tensor([0, 0, 0, 0, 1, 1, -1]), torch.linspace(0, 2, 2001)
    second = (-12 / (1.5 * rises.exp())).exp() / 2
    posterior = 4 * (1 - second).log() + 2 * second.log() - rises**2 / (2 * 0.35**2)
    expected = 1.5 * float(rises[posterior.argmax()].exp())
    assert raised_temperature(mass, labels, None, 1.5) == pytest.approx(expected, rel=0.06)
    assert raised_temperature(mass, labels * 0, None, 1.5) == 1.5
