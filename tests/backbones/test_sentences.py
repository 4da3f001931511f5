"""Text backbones, against sentence-transformers."""

import json

import pytest
import torch
from PIL import Image

from belieftorch.backbones import embed_images, load_backbone
from belieftorch.backbones.pretrained import is_text_backbone
from belieftorch.backbones.storage import pack, unpack
from tests.backbones.tiny import write_text_model

oracle = pytest.importorskip("sentence_transformers")
modules = pytest.importorskip("sentence_transformers.sentence_transformer.modules")

SENTENCES = ["My card is LOST", "rate", "  what is the  rate of my card today? ", "é 日本"]


def check(name):
    expected = oracle.SentenceTransformer(name, device="cpu").encode(SENTENCES)
    backbone = load_backbone(name)
    found = embed_images(backbone, SENTENCES, batch_size=3).features
    torch.testing.assert_close(found, torch.from_numpy(expected), atol=1e-5, rtol=1e-4)
    return backbone, found


def test_minilm():
    backbone, _ = check("sentence-transformers/all-MiniLM-L6-v2")
    assert backbone.preprocess("word " * 999)["input_ids"].shape == (1, 256)


def test_a_plain_text_model_is_mean_pooled(tmp_path):
    check(write_text_model(tmp_path))
    assert is_text_backbone(str(tmp_path))


@pytest.mark.parametrize("include_prompt", [True, False])
def test_every_pooling_with_a_prompt_and_later_stages(tmp_path, include_prompt):
    stages = [
        modules.Transformer(write_text_model(tmp_path / "plain")),
        modules.Pooling(8, modules.Pooling.POOLING_MODES, include_prompt=include_prompt),
        modules.Dense(48, 20),
        modules.Normalize(),
    ]
    prompts = {"prompts": {"ask": "what is "}, "default_prompt_name": "ask"}
    oracle.SentenceTransformer(modules=stages, device="cpu", **prompts).save(str(tmp_path / "m"))
    backbone, expected = check(str(tmp_path / "m"))
    rebuilt = unpack(pack(backbone, include_weights=True))
    torch.testing.assert_close(rebuilt(rebuilt.preprocess(SENTENCES)), expected)


def test_an_unknown_stage_is_refused(tmp_path):
    write_text_model(tmp_path)
    stages = [{"type": f"a.{kind}", "path": ""} for kind in ("Transformer", "Pooling", "LSTM")]
    (tmp_path / "modules.json").write_text(json.dumps(stages))
    with pytest.raises(ValueError, match="LSTM stage is not supported"):
        load_backbone(str(tmp_path))


def test_what_is_no_sentence_is_named(tmp_path):
    backbone = load_backbone(write_text_model(tmp_path))
    with pytest.warns(UserWarning, match="position 4 is longer than the 32 tokens"):
        found = embed_images(backbone, ["card", " ", float("nan"), "\udcff", "card " * 10**6])
    assert found.kept == [0, 4]
    for message, word in zip(found.unreadable, ["empty", "missing", "encoding"], strict=True):
        assert word in message
    image = Image.new("RGB", (8, 8))
    image.save(tmp_path / "a.png")
    for given in image, tmp_path / "a.png", str(tmp_path / "a.png"), torch.zeros(3, 8, 8):
        with pytest.raises(ValueError, match="this backbone takes text"):
            embed_images(backbone, [given])
