"""A backbone's output is taken for what it is, or refused."""

import pytest
import timm
import torch
import torchvision
import transformers as hf
from torch import nn
from torchvision.ops import Permute

from belieftorch import BEKNN, BackboneClassifier
from tests.backbones.test_libraries import IMAGES, LAYERS, VIT, check


def input_of(layer, model, inputs=IMAGES):
    seen = []
    with layer.register_forward_pre_hook(lambda _, given: seen.append(given[0])):
        model.eval()(inputs)
    return seen[-1]


def test_swin_maps_have_their_channels_last():
    swin = torchvision.models.SwinTransformer([4, 4], 8, [1, 1], [2, 2], [2, 2]).eval()
    check(swin.features, swin.features(IMAGES).mean((1, 2)))
    check(swin, input_of(swin.head, swin))


@pytest.mark.parametrize("size", [(8, 8), (5, 5), (8, 5), (5, 8), (3, 12)])
def test_channels_are_found_whatever_the_size_of_the_map(size):
    images, last, first = torch.randn(2, 3, *size), Permute([0, 2, 3, 1]), Permute([0, 3, 1, 2])
    for layers, axes in [
        ([nn.Conv2d(3, 8, 1)], (2, 3)),
        ([last, nn.Linear(3, 8)], (1, 2)),
        ([last, nn.Linear(3, 8), nn.LayerNorm(8), first], (2, 3)),
    ]:
        model = nn.Sequential(*layers)
        check(model, model(images).mean(axes), images)


def test_a_signal_s_channels_are_not_taken_for_tokens():
    model, signals = nn.Conv1d(2, 6, 3), torch.randn(4, 2, 20)
    check(model, model(signals).mean(2), signals)


def test_a_pretraining_classifier_is_skipped_and_left_in_place():
    squeezenet = torchvision.models.squeezenet1_1()
    check(squeezenet, input_of(squeezenet.classifier[1], squeezenet).mean((2, 3)))
    assert squeezenet(IMAGES).shape == (4, 1000)
    resnet = timm.create_model("test_resnet")
    check(resnet, input_of(resnet.fc, resnet))


def test_a_fine_tuned_classifier_is_skipped_too():
    model = timm.create_model("test_resnet", num_classes=7).eval()
    check(model, input_of(model.fc, model))
    check(nn.Sequential(model), model(IMAGES))
    net = torchvision.models.shufflenet_v2_x0_5()
    net.fc = nn.Sequential(nn.Linear(1024, 7), nn.LogSoftmax(1))
    check(net, input_of(net.fc, net))


@pytest.mark.parametrize("outputs", [1000, 7, 96])
def test_a_model_that_was_fitted_on_logits_loads_with_the_same_answers(outputs):
    backbone = timm.create_model("test_resnet", num_classes=outputs).eval()
    head = BEKNN().fit(backbone(IMAGES), torch.arange(4))
    model = BackboneClassifier(backbone, BEKNN())
    model.load_state_dict(nn.ModuleDict({"backbone": backbone, "head": head}).state_dict())
    torch.testing.assert_close(model.predict_proba(IMAGES), head(backbone(IMAGES)).exp())


@pytest.mark.parametrize("family", ["CLIP", "Siglip"])
def test_a_two_tower_classifier_gives_features(family):
    config = getattr(hf, f"{family}Config")(text_config=LAYERS, vision_config=VIT)
    model = getattr(hf, f"{family}ForImageClassification")(config).eval()
    check(model, model.vision_model(IMAGES).pooler_output)


def test_other_task_heads_give_features():
    deit = hf.DeiTForImageClassificationWithTeacher(hf.DeiTConfig(**VIT))
    check(deit, input_of(deit.cls_classifier, deit))
    wrapper = hf.TimmWrapperForImageClassification(hf.TimmWrapperConfig(architecture="test_resnet"))
    check(wrapper, input_of(wrapper.timm_model.fc, wrapper))


def test_logits_alone_are_refused():
    class Logits(nn.Module):
        def forward(self, images):
            return {"logits": images.flatten(1)}

    with pytest.raises(ValueError, match="logits, but no features"):
        check(Logits(), None)


def test_a_masked_autoencoder_sees_every_patch():
    model = hf.ViTMAEModel(hf.ViTMAEConfig(mask_ratio=0.0, **VIT)).eval()
    whole = model(IMAGES).last_hidden_state[:, 0]
    model.config.mask_ratio = 0.75
    check(model, whole)
    assert model.config.mask_ratio == 0.75


def test_random_features_are_refused():
    class Noisy(nn.Flatten):
        def forward(self, images):
            return nn.functional.dropout(super().forward(images))

    with pytest.raises(ValueError, match="different features for the same input"):
        BackboneClassifier(Noisy(), BEKNN()).fit(IMAGES, [0, 0, 1, 1])
    with pytest.raises(ValueError, match="other samples in its batch"):
        BackboneClassifier(nn.BatchNorm2d(3, track_running_stats=False), BEKNN()).embed(IMAGES)
