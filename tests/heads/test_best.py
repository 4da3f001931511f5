import copy
import json
import math

import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge
from torch.testing import assert_close

import fewshot
from belieftorch.heads import BestHead, Prototype, adaptation
from belieftorch.heads.adaptation import Split, _thinned
from belieftorch.heads.geometry import Geometry
from belieftorch.heads.trial import recipe
from belieftorch.support import as_support
from belieftorch.transforms import Center, Compose, Sphere, UnitLength, Whiten
from fewshot.datasets import load
from tests.devices import Operations, fake_cuda, needs_cuda

WIDTH = 40


def classes(count, size, seed):
    """Signed features in which a few directions, shared by all classes, hold most of the noise."""
    nuisance = torch.randn(8, WIDTH, generator=torch.Generator().manual_seed(0))
    generator = torch.Generator().manual_seed(seed)
    labels = torch.arange(count).repeat_interleave(size)
    centres, noise, pose = (
        torch.randn(shape, generator=generator)
        for shape in [(count, WIDTH), (len(labels), WIDTH), (len(labels), 8)]
    )
    return 0.7 * centres[labels] + noise + 0.7 * pose @ nuisance + 1, labels


BASE, VAL, NOVEL = classes(20, 20, 1), classes(20, 20, 2), classes(30, 25, 3)


@pytest.fixture(scope="module")
def _adapted():
    return BestHead().adapt(BASE, VAL)


@pytest.fixture
def adapted(_adapted):
    return copy.deepcopy(_adapted)


@pytest.fixture(params=["alone", "adapted"])
def head(request, adapted):
    return BestHead() if request.param == "alone" else adapted


def task(sizes=(4, 1, 6), dtype=torch.float32):
    features, labels = NOVEL
    rows = torch.cat([25 * c + torch.arange(size) for c, size in enumerate(sizes)])
    rows = rows[torch.randperm(len(rows))]
    return (
        features[rows].to(dtype),
        labels[rows],
        features[:75].view(3, 25, -1)[:, -4:].flatten(0, 1).to(dtype),
    )


def plain_distances(support, labels, query, count):
    """The three distances, class by class and query by query, in the full feature space."""
    frame = Compose([Sphere(), Center(), Whiten("auto"), Sphere()]).fit(support, labels)
    support, query, labels = frame(support).numpy(), frame(query).numpy(), labels.numpy()
    groups = {c: support[labels == c] for c in np.unique(labels)}
    scatter = sum(((g - g.mean(0)) ** 2).sum() for g in groups.values())
    variance = scatter / max(1, len(labels) - len(groups)) or 1
    found = np.full((3, count, len(query)), np.inf)
    for c, group in groups.items():
        mean, size = group.mean(0), len(group)
        ridge = variance * size / min(64, len(labels) / len(groups))
        for q, x in enumerate(query):
            fit = Ridge(ridge, fit_intercept=False).fit((group - mean).T, x - mean)
            rest = x - mean - fit.coef_ @ (group - mean)
            found[:, c, q] = [
                np.sort(np.linalg.norm(group - x, axis=1))[:3].mean(),
                np.linalg.norm(x - mean / np.linalg.norm(mean)),
                math.sqrt(rest @ rest + ridge * fit.coef_ @ fit.coef_),
            ]
        found[:, c] *= (size / (size + 1)) ** 0.25
    return torch.from_numpy(found)


@pytest.mark.parametrize(
    ("sizes", "width"),
    [((3, 3), 40), ((1, 1, 1), 40), ((1, 5, 0, 2), 40), ((4, 4), 6), ((2, 400, 3, 90), 3)],
)
@pytest.mark.parametrize("memory", [2**8, 2**29])
def test_the_sources_match_a_plain_computation(sizes, width, memory):
    labels = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    labels = labels[torch.randperm(len(labels))]
    support = torch.randn(len(labels), width, dtype=torch.float64) + labels[:, None]
    query = torch.randn(3, width, dtype=torch.float64)
    sources = Geometry(as_support(support, labels, None), k=3, centre=True, memory=memory)
    assert_close(sources.distances(query), plain_distances(support, labels, query, len(sizes)))


def test_contributions_add_up_to_the_evidence(head):
    support, labels, query = task()
    head.fit(support, labels).temperature = 2.0
    parts = head.contributions(query)
    assert parts.names == ("neighbours", "class mean", "affine hull")
    assert parts.evidence.amax(-1).abs().max() == 0
    assert_close(parts.evidence.sum(-2), head.evidence(query).log_possibility)


def test_an_answer_ignores_the_other_queries_and_episodes(head):
    episodes = NOVEL[0].double().view(10, 3, 25, WIDTH)
    support, query = episodes[:, :, :4], episodes[:, :, 4:6].flatten(1, 2)
    together = head(query, support=support)
    head.fit(support[7].flatten(0, 1), torch.arange(12) // 4)
    assert_close(torch.cat([head(row[None]) for row in query[7]]), together[7])


def test_padding_changes_nothing(head):
    support, labels, query = task(dtype=torch.float64)
    padded = torch.cat([torch.full((3, WIDTH), math.nan), support])
    found = head(query, support=padded, labels=torch.cat([torch.full((3,), -1), labels]))
    assert_close(found, head(query, support=support, labels=labels))


def test_float32_agrees_with_float64_even_on_repeated_samples(head):
    support, labels, query = task()
    support, labels = support[[0, 0, *range(11)]], labels[[0, 0, *range(11)]]
    expected = head(query.double(), support=support.double(), labels=labels)
    assert_close(head(query, support=support, labels=labels), expected.float(), atol=2e-3, rtol=0)
    on_itself = head(support.double(), support=support.double(), labels=labels).exp().float()
    assert_close(head(support, support=support, labels=labels).exp(), on_itself, atol=1e-3, rtol=0)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        assert_close(head.fit(support, labels)(query), expected.float(), atol=2e-3, rtol=0)


def test_samples_can_be_added_and_removed(head):
    support, labels, query = task()
    expected = head(query, support=support, labels=labels)
    assert_close(head.add(support[:5], labels[:5]).add(support[5:], labels[5:])(query), expected)
    without = head.remove(classes=[2])(query).exp()
    assert without[:, 2].max() == 0
    assert_close(without.sum(-1), torch.ones(len(query)))


def test_the_unit_and_a_few_dimensions_do_no_harm():
    labels = torch.arange(90) % 3
    line = torch.randn(90, 2) * 0.1 + torch.tensor([[1.0, 1.0]]) * (1 + labels[:, None])
    for unit in (1e-7, 1.0, 1e7):
        head = BestHead().fit(line[:15] * unit, labels[:15])
        assert torch.equal(head.predict(line[15:] * unit), labels[15:])
        novelty = head.novelty_score(torch.cat([line[15:], torch.tensor([[50.0, 50.0]])]) * unit)
        assert novelty.argmax() == 75


def test_degenerate_supports_give_finite_probabilities():
    two = torch.tensor([0, 1])
    even = BestHead().fit(torch.tensor([[-1.0], [1.0]]), two)(torch.zeros(1, 1)).exp()
    assert_close(even, torch.full((1, 2), 0.5))
    far = BestHead().fit(torch.tensor([[0.0], [1.0]]), two)(torch.full((1, 1), 1e6)).exp()
    assert_close(far.sum(), torch.tensor(1.0))
    for value in (0.0, 3.0):
        same = BestHead().fit(torch.full((2, 3, WIDTH), value))(torch.ones(1, WIDTH)).exp()
        assert_close(same, torch.full((1, 2), 0.5), atol=1e-3, rtol=0)


def test_it_trains_a_backbone(head):
    support = NOVEL[0].view(30, 25, WIDTH)[:2, :2].double().requires_grad_()
    query = NOVEL[0][10:11].double().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda q, s: head(q, support=s), (query, support), fast_mode=True
    )
    single = support.detach().float().requires_grad_()
    head(single[0], support=single).sum().backward()
    assert single.grad.isfinite().all()


def test_adapting_gains_accuracy_calibration_and_rejection(adapted):
    heads = {
        "adapted": adapted,
        "alone": BestHead(),
        "simpleshot": Prototype(transform=Compose([Center(), UnitLength()])),
    }
    found = fewshot.evaluate(heads, *NOVEL, episodes=100, unknown=2)
    assert found["adapted"].accuracy > found["alone"].accuracy + 3
    assert found["alone"].accuracy > found["simpleshot"].accuracy + 3
    assert found["adapted"].ece < 0.02
    assert found["adapted"].auroc > found["simpleshot"].auroc + 10
    assert "note" not in found["adapted"].resolved
    assert "support alone" in found["alone"].resolved["note"]


@pytest.mark.parametrize("split", ["base", "val"])
def test_one_split_is_enough_even_with_small_named_classes(split):
    features, labels = classes(6, 4, 5)
    names = [f"class {label}" for label in labels.tolist()]
    resolved = BestHead().adapt(**{split: (features.numpy(), names)}, shot=20).resolved
    assert json.loads(json.dumps(resolved)) == resolved
    assert resolved["chosen_on"] == f"held-out classes of {split}"
    assert (resolved["way"], resolved["shot"]) == (3, 3)
    assert ("note" in resolved) == (split == "base")


def test_only_base_classes_that_are_harder_than_val_help_to_calibrate():
    features, labels = BASE
    means = features.view(20, 20, -1).mean(1)[labels]
    easy, hard = (features + means, labels), (features - 0.5 * means, labels)
    assert BestHead().adapt(easy, VAL, shot=1).resolved["calibrated_on"] == "val"
    assert "base" in BestHead().adapt(hard, VAL, shot=1).resolved["calibrated_on"]


def test_too_few_classes_fall_back_on_the_support(adapted):
    support, labels, query = task()
    adapted.fit(support, labels).adapt(classes(3, 10, 5))
    assert "Fewer than 4" in adapted.resolved["note"]
    assert_close(adapted(query), BestHead().fit(support, labels)(query))


def test_adapting_is_seeded_and_keeps_the_support(adapted):
    support, labels, query = task()
    state = torch.get_rng_state()
    late = BestHead().fit(support, labels).adapt(BASE, VAL)
    assert torch.equal(torch.get_rng_state(), state)
    assert late.resolved == adapted.resolved
    assert_close(late(query), adapted.fit(support, labels)(query))


def test_large_splits_are_thinned_class_by_class():
    labels = np.repeat(np.arange(4), [1000, 1000, 1000, 5])
    kept = _thinned(Split(torch.from_numpy(labels)[:, None], labels), 305)
    assert np.bincount(kept.labels).tolist() == [99, 99, 99, 5]
    assert kept.features[:, 0].tolist() == kept.labels.tolist()
    labels = np.arange(20_000) // 20
    assert len(_thinned(Split(torch.zeros(20_000, 1), labels), 2000).labels) == 2000


@pytest.mark.parametrize(
    ("splits", "message"),
    [
        ({"base": BASE[0]}, "pair"),
        ({"base": (BASE[0], BASE[1][1:])}, r"\(400, 40\) with \(399,\)"),
        ({"val": (VAL[0] * math.inf, VAL[1])}, "val features hold NaN"),
        ({"base": BASE, "val": (VAL[0][:, :7], VAL[1])}, r"width 40.* 7"),
        ({"base": (BASE[0][:, :7], BASE[1])}, r"width 40.* 7"),
        ({"base": BASE, "shot": 0}, "shot"),
    ],
)
def test_bad_splits_are_refused_and_lose_nothing(adapted, splits, message):
    support, labels, query = task()
    before = adapted.fit(support, labels)(query)
    with pytest.raises(ValueError, match=message):
        adapted.adapt(**splits)
    assert torch.equal(adapted(query), before)


def test_a_given_transform_is_never_dropped():
    with pytest.raises(ValueError, match="replace the transform"):
        BestHead(transform=Center()).adapt(BASE)


def test_the_state_restores_it(head):
    support, labels, query = task()
    head.fit(support, labels)
    rebuilt, fresh = BestHead(**copy.deepcopy(head.options())), BestHead()
    for restored in (rebuilt, fresh):
        restored.load_state_dict(head.state_dict())
        assert torch.equal(restored(query), head(query))
    assert rebuilt.resolved == head.resolved
    assert fresh.resolved.items() <= head.resolved.items()


def test_it_exports_for_any_number_of_queries(adapted):
    support, labels, query = task()
    head = adapted.fit(support, labels)
    program = torch.export.export(head, (query,), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},))
    assert_close(program.module()(query[:5]), head(query[:5]), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("shot", [1, 3, 30])
def test_episodes_stay_on_the_device(shot):
    with fake_cuda():
        with torch.device("cuda"):
            head, support, query = BestHead(), torch.empty(4, 3, shot, 24), torch.empty(4, 6, 24)
        assert head(query, support=support).device.type == "cuda"
        assert head.novelty_score(query, support=support).shape == (4, 6)


def test_the_work_does_not_grow_with_episodes_or_classes(head):
    counts = []
    for episodes, way in [(2, 3), (2, 3), (7, 3), (2, 6)]:
        support, query = torch.randn(episodes, way, 2, WIDTH), torch.randn(episodes, 4, WIDTH)
        with Operations() as operations:
            head.predict(query, support=support)
        counts.append((operations.count, operations.reads))
    assert set(counts[1:]) == {(counts[1][0], 0)}


def test_adapting_on_a_gpu_agrees_with_the_cpu_and_seldom_waits(gpu, monkeypatch):
    monkeypatch.setattr(adaptation, "_SEARCH_DRAWS", 2000)
    monkeypatch.setattr(adaptation, "_FINAL_DRAWS", 4000)
    # Wide enough for an episode to be worked in the span of its support, as with a real backbone.
    splits = [(x.repeat(1, 2), y) for x, y in (BASE, VAL)]
    there = [(x.to(gpu.device), y) for x, y in splits]
    with gpu.counting() as counts:
        head = BestHead().adapt(*there)
    expected = BestHead().adapt(*splits)
    assert head.weights.device.type == gpu.kind
    assert_close(head.settings.cpu().float(), expected.settings.float())
    assert_close(head.weights.cpu().float(), expected.weights.float(), atol=0, rtol=0.02)
    if gpu.kind == "cuda":
        assert counts.waits.total() <= 50
        assert not counts.unordered


def test_the_transform_is_the_recipe_fitted_on_all_the_classes(adapted):
    features, labels = torch.cat([BASE[0], VAL[0]]), torch.cat([BASE[1], VAL[1] + 20])
    expected = recipe(*adapted.settings.tolist()).fit(features, labels)
    assert_close(adapted.transform(NOVEL[0]), expected(NOVEL[0]))


@pytest.mark.parametrize("shot", [1, 5])
def test_quiet_directions_that_tell_no_classes_apart_are_not_stretched(shot):
    def split(seed):
        """The classes differ in 6 features. The other 90 hold noise alone, and less of it."""
        generator, labels = torch.Generator().manual_seed(seed), torch.arange(400) // 20
        features = torch.randn(400, 96, generator=generator)
        features[:, :6] += 1.2 * torch.randn(20, 6, generator=generator)[labels]
        features[:, 6:] *= 0.6
        return features, labels

    heads = {"best": BestHead(), "simple": Prototype(transform=Compose([Center(), UnitLength()]))}
    found = fewshot.evaluate(heads, *split(0), base=split(1), val=split(2), shot=shot, episodes=60)
    assert found["best"].resolved["floor"] <= 0.2
    assert found["best"].accuracy > found["simple"].accuracy + 1


@needs_cuda
def test_cuda_agrees_with_the_cpu(adapted):
    support, labels, query = task()
    head = BestHead().adapt((BASE[0].cuda(), BASE[1]), VAL).fit(support.cuda(), labels)
    expected = adapted.fit(support, labels)(query)
    assert_close(head(query.cuda()).cpu().exp(), expected.exp(), atol=1e-2, rtol=0)


def test_it_leads_simpleshot_on_real_features(data_dir):
    splits = load("miniimagenet", "resnet18")
    heads = {"best": BestHead(), "simple": Prototype(transform=Compose([Center(), UnitLength()]))}
    found = fewshot.evaluate(
        heads, *splits.novel[:2], base=splits.base[:2], val=splits.val[:2], episodes=400, unknown=5
    )
    assert found["best"].difference(found["simple"])[0] > 1.5
    assert found["best"].ece < 0.02
    assert found["best"].auroc > 91
