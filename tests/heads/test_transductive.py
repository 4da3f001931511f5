import copy

import pytest
import torch
from sklearn.datasets import load_digits
from torch.testing import assert_close

import belieftorch
from belieftorch.heads import BestHead, TransductiveHead, adaptation, transductive_settings
from belieftorch.sources import soft_means
from belieftorch.sources.transduction import Settings, Transduction
from fewshot import Result, evaluate
from fewshot.datasets import load


def blobs(classes, each, seed, width=24, noise=1.3):
    generator = torch.Generator().manual_seed(seed)
    labels = torch.arange(classes * each) % classes
    centres = torch.randn(classes, width, generator=generator)
    return centres[labels] + noise * torch.randn(len(labels), width, generator=generator), labels


@pytest.fixture(scope="module")
def adapted():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(transductive_settings, "_DRAWS", 12_000)
        patch.setattr(adaptation, "_SEARCH_DRAWS", 2_000)
        patch.setattr(adaptation, "_FINAL_DRAWS", 6_000)
        return TransductiveHead().adapt(blobs(20, 20, 1), blobs(30, 40, 2), shot=1)


@pytest.fixture
def task():
    features, labels = blobs(4, 10, 3)
    return features[:8], labels[:8], features[8:]


@pytest.mark.parametrize("protocol", [{}, {"imbalance": 2}, {"imbalance": 0.5}, {"unknown": 3}])
def test_it_beats_the_inductive_head_and_is_calibrated(adapted, protocol):
    heads = {"ours": adapted, "best": BestHead(transform=adapted.transform)}
    ours, best = evaluate(heads, *blobs(30, 80, 4), shot=1, episodes=100, **protocol).values()
    gain, interval = ours.difference(best)
    assert gain > interval
    assert ours.transductive
    if "unknown" in protocol:
        assert ours.auroc > best.auroc
    else:
        assert ours.ece < 0.06


def test_it_can_doubt_the_support_s_labels(adapted):
    doubting = copy.deepcopy(adapted)
    doubting.trust_labels = False
    results = evaluate([doubting, adapted], *blobs(30, 20, 4), label_noise=0.4, episodes=40)
    gain, interval = Result.difference(*results.values())
    assert gain > interval


def test_equal_shares_are_assumed_only_when_it_is_told():
    features, labels = blobs(4, 41, 5, noise=0.5)
    queries = features[4:][labels[4:] == 2]
    assert (TransductiveHead().fit(features[:4], labels[:4]).predict(queries) == 2).all()
    told = TransductiveHead(balanced=True).fit(features[:4], labels[:4])
    assert (told.predict(queries) == 2).sum() < 25


def test_it_helps_without_other_classes_to_learn_from():
    heads = [TransductiveHead(), TransductiveHead(balanced=True), BestHead()]
    ours, told, best = evaluate(heads, *load_digits(return_X_y=True), shot=1, episodes=60).values()
    assert told.accuracy > ours.accuracy > best.accuracy + 2


def test_a_query_s_own_label_is_no_evidence_for_it():
    rows = torch.nn.functional.normalize(torch.randn(4, 8), dim=-1)
    found = [
        Transduction(rows, torch.eye(3), opinion[:, None], classes=3, memory=2**20)
        for opinion in torch.tensor([[0.0, -9, -9], [-9, 0, -9]])
    ]
    for each in found:
        logs = each(
            Settings(sharpness=1.0, anchor=0.0, query_weight=1.0), balanced=False
        ).evidence.sum(0)[:, 0]
        cosines = rows[:3] @ rows[3]
        assert_close(logs * each.spread[0], cosines - cosines.max())


@pytest.mark.parametrize("balanced", [False, True])
def test_order_batching_memory_and_padding_change_nothing(adapted, task, balanced, monkeypatch):
    support, labels, query = task
    head = copy.deepcopy(adapted)
    head.balanced = balanced
    expected, order = head(query, support=support, labels=labels), torch.randperm(len(query))
    close = {"atol": 2e-3, "rtol": 1e-3}
    batch = head(torch.stack([query[order], query + 1]), support=support, labels=labels)
    assert_close(batch[0], expected[order], **close)
    padded = torch.cat([support, query[:2]]), torch.cat([labels, torch.tensor([-1, -1])])
    assert_close(head.fit(*padded)(query), expected, **close)
    gaps = head.fit(support, 2 * labels)(query)
    assert_close(gaps[:, ::2], expected, **close)
    assert gaps[:, 1::2].isneginf().all()
    monkeypatch.setattr(soft_means, "_GRAM_ROWS", 0)
    head.memory = 2**16
    assert_close(head.fit(support, labels)(query), expected, **close)


def test_the_sources_add_up_to_the_mass_function(adapted, task):
    head = copy.deepcopy(adapted).fit(*task[:2])
    parts = head.contributions(task[2])
    assert parts.names == ("support", "soft class means", "class shares")
    assert_close(parts.evidence.sum(-2), head.evidence(task[2]).log_possibility)


@pytest.mark.parametrize("count", [0, 1, 2])
def test_tiny_batches_and_copies_of_a_row_are_answered(task, count):
    support, labels, _ = task
    head = TransductiveHead().fit(support, labels)
    for queries in (support[:count], support[:1].expand(count, -1)):
        assert head(queries).isfinite().all()
        assert head.novelty_score(queries).shape == (count,)
    assert torch.equal(head.predict(support[:count]), labels[:count])


def test_a_batch_of_no_episodes_is_answered():
    found = TransductiveHead()(torch.zeros(0, 7, 40), support=torch.zeros(0, 5, 5, 40))
    assert found.shape == (0, 7, 5)


def test_one_nan_cannot_spoil_the_other_queries(task):
    with pytest.raises(ValueError, match="NaN"):
        TransductiveHead().fit(*task[:2])(task[2].index_fill(0, torch.tensor(3), torch.nan))


def test_gradients_reach_the_support_and_the_queries(adapted, task):
    support, query = task[0].requires_grad_(), task[2].requires_grad_()
    adapted(query, support=support, labels=task[1])[:, 0].sum().backward()
    assert all(x.grad.isfinite().all() and x.grad.any() for x in (support, query))


def test_it_is_restored_from_a_file_or_a_state_dict(adapted, task, tmp_path):
    head = copy.deepcopy(adapted).fit(*task[:2])
    belieftorch.save(head, tmp_path / "head")
    fresh = TransductiveHead()
    fresh.load_state_dict(head.state_dict())
    for restored in (fresh, belieftorch.load(tmp_path / "head")):
        assert_close(restored(task[2]), head(task[2]))


def test_a_gpu_gives_the_cpu_s_answer(adapted, task, gpu):
    for head in (TransductiveHead(balanced=True), copy.deepcopy(adapted)):
        expected = head.fit(*task[:2])(task[2])
        head.fit(task[0].to(gpu.device), task[1].to(gpu.device))
        with gpu.counting() as counts:
            found = head(task[2])
        assert gpu.device.type == "mps" or not counts.unordered
        assert_close(found.cpu(), expected, atol=2e-3, rtol=1e-3)


def test_uneven_episodes_of_real_features(data_dir):
    data = load("cub", "resnet18")
    result = evaluate(
        TransductiveHead(), *data.novel[:2], val=data.val[:2], shot=1, imbalance=2, episodes=300
    ).best
    assert result.accuracy > 88.5  # BestHead has 81
    assert result.ece < 0.03
