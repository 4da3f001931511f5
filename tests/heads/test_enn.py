"""Denoeux's prototype layer."""

import copy

import pytest
import torch
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import nll_loss

import belieftorch as bt
from belieftorch.heads import ENN
from tests.mass import oracle
from tests.mass.oracle import close


def blobs(size=60, dtype=torch.float64):
    """Three classes of two well-separated clusters each."""
    cluster = torch.arange(size) % 6
    return (torch.eye(6)[cluster] * 20 + torch.randn(size, 6)).to(dtype), cluster % 3


def step(model, optimizer, x, y):
    optimizer.zero_grad()
    loss = nll_loss(model(x), y)
    loss.backward()
    optimizer.step()
    return loss.item()


def test_evidence_is_dempsters_rule_over_the_prototypes():
    x, y = blobs()
    head = ENN(2).fit(x, y)
    for weight in head.parameters():
        weight.data += torch.randn_like(weight)
    query = x[:3] / 2
    for row, mass in zip(query, head.evidence(query).detach(), strict=True):
        squares = (row - head.prototypes).square().sum(-1)
        strengths = 0.99 * head.alpha_logits.sigmoid() * (-head.log_gamma.exp() * squares).exp()
        sources = [
            {frozenset(range(3)): 1 - s, **{frozenset({c}): s * u[c] for c in range(3)}}
            for s, u in zip(
                strengths.tolist(), head.membership_logits.softmax(-1).tolist(), strict=True
            )
        ]
        oracle.same(mass.unnormalized(), oracle.conjunctive(sources))
    logs = head.contributions(query).evidence.sum(-2)
    close(logs, head.evidence(query).unnormalized().log_contour().detach())


def test_it_starts_at_the_centres_of_k_means():
    x, y = blobs(120)
    found = ENN(2).fit(x, y).prototypes.detach().view(3, 2, 6)
    for label in range(3):
        centres = KMeans(2, n_init=2, random_state=0).fit(x[y == label]).cluster_centers_
        close(torch.cdist(found[label], torch.tensor(centres)).amin(0), [0, 0], 1e-9)


def test_its_size_does_not_grow_with_the_data():
    small, large = (ENN().fit(*blobs(size)).state_dict() for size in (30, 3000))
    assert {k: v.shape for k, v in small.items()} == {k: v.shape for k, v in large.items()}


def test_it_trains_with_a_backbone():
    x, y = (torch.tensor(part[:600]) for part in load_digits(return_X_y=True))
    x, backbone = x.float() / 16, nn.Linear(64, 6)
    model = bt.BackboneClassifier(backbone, ENN(2))
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    model.fit(x[::2], y[::2])
    start = [weight.clone() for weight in model.parameters()]
    before = (model.predict(x[1::2]) == y[1::2]).float().mean()
    losses = [step(model, optimizer, x[::2], y[::2]) for _ in range(60)]
    assert losses[-1] < losses[0] / 3
    assert not any(map(torch.equal, start, model.parameters()))
    assert (model(x[1::2]).argmax(-1) == y[1::2]).float().mean() > max(0.85, before + 0.1)


def test_a_trained_head_is_saved_copied_and_known_to_have_changed(tmp_path):
    x, y = blobs()
    head = ENN(2).fit(x, y)
    revision = head.revision
    assert head.revision == revision
    step(head, torch.optim.SGD(head.parameters(), 1), x, y)
    assert head.revision != revision
    bt.save(head, tmp_path / "head")
    loaded = ENN(2)
    loaded.load_state_dict(head.state_dict())
    for twin in (bt.load(tmp_path / "head"), loaded, copy.deepcopy(head)):
        assert torch.equal(twin(x), head(x))
    head.prototypes_per_class = 3
    with pytest.raises(ValueError, match="prototypes_per_class was changed"):
        head(x)


def test_small_and_empty_classes_and_padding():
    x = torch.tensor([[0.0], [0.0], [0.0], [4.0], [torch.nan]])
    head = ENN(3, num_classes=4).fit(x, torch.tensor([0, 0, 0, 2, -1]))
    assert head.in_use.sum(-1).tolist() == [1, 0, 1, 0]
    query = torch.tensor([[0.5], [3.0], [1e30]])
    assert head.predict(query[:2]).tolist() == [0, 2]
    close(head(query)[2].exp(), [0.5, 0, 0.5, 0], 1e-6)
    assert head.novelty_score(query).argsort().tolist() == [0, 1, 2]


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_the_scale_of_the_features_changes_nothing(scale):
    x, y = blobs(dtype=torch.float32)
    close(ENN(2).fit(x * scale, y)(x * scale), ENN(2).fit(x, y)(x).detach(), 1e-3)


def test_episodes_are_batched_and_differentiable():
    support = torch.randn(2, 3, 4, 5, dtype=torch.float64, requires_grad=True)
    query, head = torch.randn(2, 6, 5, dtype=torch.float64), ENN(2)
    found = head(query, support=support)
    close(found[1], head(query[1], support=support[1]).detach())
    close(found, head.fit(support)(query).detach())
    assert torch.autograd.gradcheck(lambda s: head(query, support=s), support, fast_mode=True)


def test_a_gpu_gives_the_cpus_answers(gpu):
    x, y = blobs(dtype=torch.float32)
    with torch.no_grad():
        expected = ENN().fit(x, y)(x)
        for head in (ENN().fit(x.to(gpu.device), y), ENN().fit(x, y).to(gpu.device)):
            close(head(x).cpu(), expected, 1e-4)
