import sys

import huggingface_hub
import pytest
import timm
import torch
from PIL import Image

from belieftorch.backbones import load_backbone, pretrained_on_imagenet


def test_it_needs_no_extra_and_equals_timm(monkeypatch):
    theirs = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0).eval()
    preprocess = timm.data.create_transform(**timm.data.resolve_model_data_config(theirs))
    monkeypatch.setitem(sys.modules, "timm", None)
    monkeypatch.setitem(sys.modules, "transformers", None)
    ours = load_backbone("resnet18", crop=True)
    image = Image.effect_mandelbrot((301, 187), (-2, -1, 1, 1), 50).convert("RGB")
    pixels = ours.preprocess(image)[None]
    assert torch.equal(pixels[0], preprocess(image))
    assert torch.equal(ours(pixels), theirs(pixels))
    assert list(ours.model.state_dict()) == list(theirs.state_dict())
    assert all(parameter.requires_grad for parameter in ours.parameters())


def test_other_weights_are_fetched_again_and_then_refused(monkeypatch, tmp_path):
    (tmp_path / "weights").write_bytes(b"cut short")
    forced = []

    def download(*_, force_download, **__):
        forced.append(force_download)
        return tmp_path / "weights"

    monkeypatch.setattr(huggingface_hub, "try_to_load_from_cache", lambda *_, **__: None)
    monkeypatch.setattr(huggingface_hub, "get_hf_file_metadata", lambda *_, **__: None)
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
    with pytest.raises(ValueError, match="SHA-256"):
        load_backbone("resnet18")
    assert forced == [False, True]


def test_which_names_saw_imagenet():
    known = ["resnet18", "dinov2", "timm--vit_small_patch16_224.augreg_in21k", "torchvision/vgg11"]
    assert all(map(pretrained_on_imagenet, known))
    others = ["conv4", "s2m2", "owner/model", "timm/vit_base_patch16_clip_224.openai"]
    assert not any(map(pretrained_on_imagenet, others))
