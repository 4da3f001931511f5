"""The forms, scales and precisions in which photos reach a backbone."""

import io

import pytest
import torch
from PIL import Image

import belieftorch
from belieftorch import BEKNN, FewShotClassifier
from belieftorch.backbones import embed_images, load_backbone
from belieftorch.backbones.embedder import Embedder
from belieftorch.io import ImageFolder
from belieftorch.runtime import precision
from belieftorch.runtime.precision import has_native_bfloat16
from tests.backbones.test_sentences import SENTENCES
from tests.backbones.tiny import tiny_backbone, write_colour_model, write_images, write_text_model

LABELS = ["a", "a", "b", "b"]


@pytest.fixture(scope="module")
def name(tmp_path_factory):
    return write_colour_model(tmp_path_factory.mktemp("model"))


def deep(*shades):
    return [Image.new("I;16", (8, 8), shade) for shade in shades]


def test_bytes_and_file_objects_are_read_as_their_files(tmp_path):
    write_images(tmp_path, ["a/1.png", "a/2.png", "b/1.png", "b/2.png"])
    folder = ImageFolder(tmp_path)
    model = FewShotClassifier([tiny_backbone(), tiny_backbone()], head=BEKNN()).fit(folder)
    expected, content = model.embed(folder).features, folder.paths[0].read_bytes()
    written = io.BytesIO()
    written.write(content)
    with folder.paths[0].open("rb") as file:
        for given in content, bytearray(content), written, file:
            torch.testing.assert_close(model.embed(given).features, expected[:1])
            torch.testing.assert_close(model.embed([given] * 2).features, expected[[0, 0]])
    assert "position 1" in model.embed([content, b"no image"]).unreadable[0]


def test_a_model_has_one_scale_for_deep_images(name, tmp_path):
    model = FewShotClassifier(name, head=BEKNN()).fit(deep(819, 900, 3276, 3300), LABELS)
    belieftorch.save(model, tmp_path / "saved")
    model = belieftorch.load(tmp_path / "saved")
    grey = model.embed([Image.new("L", (8, 8), 51)]).features
    torch.testing.assert_close(model.embed(deep(819)).features, grey)
    with pytest.raises(ValueError, match=r"far past 4095.*Fit the model again"):
        model.predict(deep(20000))
    model.fit(deep(819, 900, 60000, 61000), LABELS)
    torch.testing.assert_close(model.embed(deep(51 * 257)).features, grey)


def test_separate_calls_share_a_backbone_s_scale():
    backbone = tiny_backbone()
    both = embed_images(backbone, deep(819, 3276)).features
    torch.testing.assert_close(embed_images(backbone, deep(819)).features, both[:1])


def test_a_model_of_the_last_release_reads_images_as_it_did(name):
    (packed,) = Embedder.of(name).pack(include_weights=False)
    blueprint = {key: packed["blueprint"][key] for key in ("library", "model", "preprocess")}
    old = {key: value for key, value in packed.items() if key != "whites"} | {
        "blueprint": blueprint
    }
    model = FewShotClassifier(name).restore([old], None, None, None)
    photo = Image.linear_gradient("L")
    expected = embed_images(load_backbone(name, crop=True), [photo, Image.new("L", (8, 8), 4)])
    torch.testing.assert_close(model.embed([photo, *deep(4 * 257)]).features, expected.features)
    assert model.precision == "float32"


@pytest.mark.parametrize("text", [False, True])
def test_a_model_fitted_in_bfloat16_answers_in_float32(name, tmp_path, monkeypatch, text):
    colours = [Image.new("RGB", (8, 8), colour) for colour in ("red", "tomato", "blue", "navy")]
    inputs = 3 * (SENTENCES if text else colours)
    model = FewShotClassifier(write_text_model(tmp_path) if text else name, head=BEKNN())
    exact = model.embed(inputs).features
    monkeypatch.setattr(precision, "has_native_bfloat16", lambda _: True)
    mixed = model.embed(inputs).features
    assert not torch.equal(mixed, exact)
    torch.testing.assert_close(mixed, exact, atol=0.05, rtol=0.05)
    model.fit(inputs, 3 * LABELS).set_params(precision="float32")
    assert torch.equal(model.embed(inputs).features, exact)
    assert model.predict(inputs).tolist() == 3 * LABELS
    with pytest.raises(ValueError, match="precision"):
        model.set_params(precision="half").predict(inputs)


def test_bfloat16_is_native_from_ampere_on(cuda, monkeypatch):
    assert has_native_bfloat16(cuda.device)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (7, 5))
    assert not has_native_bfloat16(cuda.device)
    assert not has_native_bfloat16(torch.device("mps"))
