import copy
import runpy
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset

from belieftorch import BEKNN, AttributeFusion, BackboneClassifier
from tests.backbones.tiny import tiny_backbone
from tests.devices import Operations

LABELS = torch.arange(12) // 4


@pytest.fixture
def images():
    return torch.randn(12, 3, 8, 8) + torch.eye(3)[LABELS, :, None, None]


@pytest.fixture
def model():
    return BackboneClassifier(tiny_backbone(), BEKNN())


def loader(images, labels=LABELS):
    return DataLoader(TensorDataset(images, labels), batch_size=5)


def test_every_form_of_data_gives_the_head_on_pooled_features(model, images):
    features = model.backbone.model(images).mean((2, 3)).detach()
    expected = BEKNN().fit(features, LABELS)(features).exp()
    pairs = TensorDataset(images, LABELS)
    named = [{"images": images, "labels": LABELS}]
    for data in [(loader(images),), (pairs,), (images, LABELS), ((images, LABELS),), (named,)]:
        model.fit(*data)
        torch.testing.assert_close(model.predict_proba(data[0]), expected)
        torch.testing.assert_close(model.evidence(data[0]).pignistic(), expected)
        assert torch.equal(model.predict(data[0]), LABELS)
    torch.testing.assert_close(model(images.double()).exp(), expected)


def test_statistics_and_modes_are_left_alone(model, images):
    model.train()
    model.backbone.model[0].eval()
    state, modes = copy.deepcopy(model.backbone.state_dict()), [m.training for m in model.modules()]
    model.fit(loader(images)).add(loader(images)).predict(loader(images))
    torch.testing.assert_close(model.backbone.state_dict(), state, rtol=0, atol=0)
    assert [m.training for m in model.modules()] == modes


def test_adding_and_removing_embeds_nothing_twice(model, images):
    model.fit(images[:7], LABELS[:7]).add(loader(images[7:], LABELS[7:]))
    model.remove(classes=[0]).remove(rows=[0])
    assert model.backbone.seen == 12
    fresh = BackboneClassifier(model.backbone, BEKNN()).fit(images[5:], LABELS[5:])
    torch.testing.assert_close(model.predict_proba(images), fresh.predict_proba(images))


def test_a_state_dict_restores_a_fitted_model(model, images):
    fresh = BackboneClassifier(tiny_backbone(), BEKNN())
    fresh.load_state_dict(model.fit(images, LABELS).state_dict())
    torch.testing.assert_close(fresh(images), model(images))


def test_gradients_flow_through_support_and_query():
    model = BackboneClassifier(nn.Linear(3, 4), BEKNN()).double()
    query, support = (torch.randn(*s, 3).double().requires_grad_() for s in [(2,), (3, 4)])
    assert torch.autograd.gradcheck(lambda q, s: model(q, support=s), (query, support))
    labelled = model(query, support=support.flatten(0, 1), labels=LABELS)
    torch.testing.assert_close(labelled, model(query, support=support))
    assert not model.head.support.numel()


def test_operations_do_not_grow_with_the_episode(model):
    def count(way):
        query, support = torch.randn(4 * way, 3, 8, 8), torch.randn(way, 4, 3, 8, 8)
        with Operations() as operations:
            model(query, support=support)
        return operations.count

    assert count(3) == count(6)


def test_a_gpu_agrees_with_the_cpu(model, images, gpu):
    expected = model.fit(loader(images)).predict_proba(images)
    torch.testing.assert_close(model.to(gpu.device).predict_proba(images).cpu(), expected)
    model.fit(images[:7].double(), LABELS[:7]).add(loader(images[7:], LABELS[7:]))
    found = model.predict_proba(loader(images))
    assert found.device.type == gpu.device.type
    torch.testing.assert_close(found.cpu(), expected)


def test_labels_cannot_fall_out_of_step(model, images):
    sampled = DataLoader(images, batch_size=5, sampler=SubsetRandomSampler(range(12)))
    batched = DataLoader(images, batch_size=None, sampler=sampled.batch_sampler)
    for shuffled in DataLoader(images, batch_size=5, shuffle=True), sampled, batched:
        with pytest.raises(ValueError, match="shuffles"):
            model.fit(shuffled, LABELS)
    pairs = DataLoader(TensorDataset(images, LABELS), batch_size=5, shuffle=True)
    with pytest.raises(ValueError, match="another order"):
        model.fit(iter(pairs), LABELS)
    assert torch.equal(model.fit(loader(images), 2 - LABELS).predict(images), 2 - LABELS)
    assert torch.equal(model.fit(pairs).predict(images), LABELS)
    with pytest.raises(ValueError, match="not be in the order"):
        model.predict(pairs)
    with pytest.raises(ValueError, match="may reorder"):
        model.fit(DataLoader(images, batch_size=5, sampler=reversed(range(12))), LABELS)


@pytest.mark.parametrize(
    "change",
    [
        lambda model, images: model.backbone.model[0].weight.data.mul_(1.001),
        lambda model, images: model.train()(images),
        lambda model, images: setattr(model, "pool", "cls"),
        lambda model, images: setattr(model, "backbone", nn.Conv2d(3, 6, 3)),
    ],
)
def test_features_of_an_older_backbone_are_refused(model, images, change):
    fitted = copy.deepcopy(model.fit(images, LABELS))
    model.load_state_dict(fitted.state_dict())
    for stale in fitted, model:
        change(stale, images)
        with pytest.raises(ValueError, match="Call fit again"):
            stale.predict(images)
        with pytest.raises(ValueError, match="Call fit again"):
            stale.add(images, LABELS)
        with pytest.raises(ValueError, match="Call fit again"):
            stale.eval()(images)
    assert model.fit(images, LABELS).predict(images).shape == (12,)


def test_a_head_that_is_refitted_directly_is_fresh(model, images):
    model.fit(images, LABELS).train()(images)
    model.head.fit(model.embed(images), LABELS)
    torch.testing.assert_close(
        model.predict_proba(images), model.fit(images, LABELS).predict_proba(images)
    )


def test_half_precision_is_no_change_but_training_against_the_support_is(model, images):
    assert torch.equal(model.fit(images, LABELS).bfloat16().float().predict(images), LABELS)
    nn.functional.nll_loss(model(images + 0.1), LABELS).backward()
    torch.optim.SGD(model.parameters(), lr=0.01).step()
    with pytest.raises(ValueError, match="Call fit again"):
        model.predict(images)


def test_mistakes_are_explained(model, images):
    for labels in [None, list("abcdefghijkl")]:
        with pytest.raises(ValueError, match="integer label"):
            model.fit(images, labels)
    with pytest.raises(ValueError, match="no samples"):
        model.fit([])
    with pytest.raises(ValueError, match="Pass labels="):
        model(images, support=images)
    with pytest.raises(ValueError, match=r"returned shape \(2304,\)"):
        BackboneClassifier(nn.Flatten(0), BEKNN()).embed(images)
    with pytest.raises(TypeError, match="keeps no samples"):
        BackboneClassifier(model.backbone, AttributeFusion()).add(images, LABELS)


def test_the_example_improves_on_unseen_classes():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/finetune.py"))
    before, after = example["main"](["--device", "cpu", "--steps", "100"])
    gain, interval = after.difference(before)
    assert gain > interval + 10
