import copy
import json
import math

import pytest
import torch
from torch.testing import assert_close

from belieftorch.heads import BEKNN, EKNN
from belieftorch.heads.tuned import TunedNeighbors
from tests.devices import needs_cuda
from tests.heads.tuned.tables import accuracy, blobs, log_loss, normal, xor

UNITS = torch.tensor([1, 1e-3, 1e3])
(X, Y), (QUERY, TRUTH) = ((x * UNITS, y) for x, y in (blobs(), blobs(300, seed=1)))
every_rule = pytest.mark.parametrize("rule", ["beknn", "eknn"])


@pytest.fixture(scope="module", params=["beknn", "eknn"])
def head(request):
    with torch.inference_mode():
        return TunedNeighbors(request.param).fit(X, Y)


def test_sees_through_mixed_units_and_is_calibrated(head):
    assert accuracy({"beknn": BEKNN, "eknn": EKNN}[head.rule]().fit(X, Y), QUERY, TRUTH) < 0.5
    assert accuracy(head, QUERY, TRUTH) > 0.85
    confidence = head(QUERY).exp().amax(1).mean().item()
    assert confidence == pytest.approx(accuracy(head, QUERY, TRUTH), abs=0.06)


def test_learns_which_columns_matter():
    fitted = TunedNeighbors().fit(*xor(300, 10))
    assert fitted.resolved["scaling"] == "relevance"
    assert accuracy(fitted, *xor(300, 10, seed=1)) > 0.85


def test_noise_gives_no_confidence():
    x, y = normal(400, 30), torch.arange(400) % 2
    assert log_loss(TunedNeighbors().fit(x[:100], y[:100]), x[100:], y[100:]) < math.log(2) + 0.05


def test_a_tight_class_gets_the_larger_gamma():
    y = torch.arange(300) % 2
    gamma = TunedNeighbors("eknn").fit(normal(300, 6) * (1 + y[:, None]), y).resolved["gamma"]
    assert gamma[0] > 2 * gamma[1]


def test_options_and_state_restore_it(head):
    loaded = TunedNeighbors(**head.options())
    loaded.load_state_dict(head.state_dict())
    assert torch.equal(loaded(QUERY), head(QUERY))
    assert json.loads(json.dumps(loaded.resolved)) == head.resolved


def test_contributions_name_the_training_rows_in_their_own_order(head):
    rows = head.contributions(X[:5]).rows
    assert all(row in rows[row] for row in range(5))


def test_far_rows_are_novel(head):
    far = X[:1] + 100 * UNITS
    assert head(far).isfinite().all()
    assert head.novelty_score(far).item() > head.novelty_score(QUERY).max()


def test_refit_keeps_the_choices(head):
    assert_close(head.refit(X, Y)(QUERY), head(QUERY))
    partial = head.refit(X[Y < 2], Y[Y < 2])
    assert partial.resolved == head.resolved
    assert partial(QUERY).shape == (300, 3)


@every_rule
@pytest.mark.parametrize("labels", [[0], [0, 1], [0, 0, 1], [0, 0, 0, 2, 2, 2, 3]])
def test_tiny_and_empty_classes(rule, labels):
    y = torch.tensor(labels)
    x = torch.stack([y, torch.ones_like(y)], 1).float()
    fitted = TunedNeighbors(rule, num_classes=4).fit(x, y)
    assert fitted.predict(x).tolist() == labels
    assert_close(fitted(x).exp().sum(1), torch.ones(len(y)))


def test_refusals(head):
    gap = X * torch.tensor([1, 1, math.nan])
    with pytest.raises(ValueError, match="Column 2 holds NaN"):
        head(gap)
    with pytest.raises(ValueError, match=r"NaN.* column 2"):
        TunedNeighbors().fit(gap, Y)
    with pytest.raises(ValueError, match="rule must be"):
        TunedNeighbors("knn")


def test_a_gpu_chooses_as_the_cpu_does(head, gpu):
    with gpu.counting() as counts:
        fitted = TunedNeighbors(head.rule).fit(X.float().to(gpu.device), Y.to(gpu.device))
    assert_close(fitted(QUERY.float()).cpu().exp().double(), head(QUERY).exp(), atol=0.01, rtol=0)
    assert counts.launches.total() < 3000
    assert all("runtime/sums.py" in line for line in counts.unordered)
    with pytest.raises(ValueError, match="Column 0 holds NaN"):
        fitted(QUERY.float().to(gpu.device) * math.nan)


@needs_cuda
def test_cuda_agrees_with_the_cpu(head):
    assert_close(copy.deepcopy(head).cuda()(QUERY.cuda()).cpu(), head(QUERY))
