"""Text backbones, against sentence-transformers."""

import json
import sys

import numpy as np
import pytest
import torch
import transformers as hf
from PIL import Image
from sentence_transformers import SentenceTransformer
from sentence_transformers.sentence_transformer import modules

import belieftorch
from belieftorch import BEKNN, FewShotClassifier, Prototype
from belieftorch.backbones import embed_images, load_backbone
from tests.backbones.tiny import write_text_model

SENTENCES = ["My card is LOST", "rate", "  what is the  rate of my card today? ", "pin é 日 lost"]


def check(name):
    expected = SentenceTransformer(name, device="cpu").encode(SENTENCES)
    backbone = load_backbone(name)
    found = embed_images(backbone, SENTENCES, batch_size=3).features
    torch.testing.assert_close(found, torch.from_numpy(expected), atol=1e-5, rtol=1e-4)
    return backbone, found


def test_minilm():
    backbone, _ = check("sentence-transformers/all-MiniLM-L6-v2")
    assert backbone.preprocess("word " * 999)["input_ids"].shape == (1, 256)
    texts = ["thanks 👍", "👍 🎉!", "บัตรของฉันหาย?", "où est ma carte?", "~5 days", "."]
    assert embed_images(backbone, texts).kept == [0, 3, 4, 5]


def write_sentence_model(root, include_prompt=True):
    """A model with every pooling, a default prompt and later stages."""
    stages = [
        modules.Transformer(write_text_model(root / "plain")),
        modules.Pooling(8, modules.Pooling.POOLING_MODES, include_prompt=include_prompt),
        modules.Dense(48, 20),
        modules.Normalize(),
    ]
    prompts = {"prompts": {"ask": "what is "}, "default_prompt_name": "ask"}
    SentenceTransformer(modules=stages, device="cpu", **prompts).save(
        str(root / "model"), create_model_card=False
    )
    return root / "model"


def edit(file, change):
    file.write_text(json.dumps(change(json.loads(file.read_text()))))


def test_a_plain_text_model_is_mean_pooled(tmp_path):
    backbone, _ = check(write_text_model(tmp_path))
    assert backbone.takes_text
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2}
    causal = hf.LlamaForCausalLM(hf.LlamaConfig(vocab_size=16, num_hidden_layers=1, **sizes))
    causal.save_pretrained(tmp_path)
    backbone = load_backbone(str(tmp_path))
    tokens = backbone.preprocess(SENTENCES[0])
    torch.testing.assert_close(backbone(tokens), causal.model(tokens["input_ids"])[0].mean(1))


@pytest.mark.parametrize("include_prompt", [True, False])
def test_every_pooling_with_a_prompt_and_later_stages(tmp_path, monkeypatch, include_prompt):
    folder = str(write_sentence_model(tmp_path, include_prompt))
    _, expected = check(folder)
    model = FewShotClassifier(folder, head=BEKNN(), include_weights=True)
    belieftorch.save(model.fit(SENTENCES, [0, 0, 1, 1]), tmp_path / "saved")
    monkeypatch.setitem(sys.modules, "sentence_transformers", None)
    found = belieftorch.load(tmp_path / "saved").embed(SENTENCES).features
    torch.testing.assert_close(found, expected)
    with pytest.raises(ImportError, match=r"pip install.*\[backbones\]"):
        load_backbone(folder)


def test_a_saved_model_keeps_its_pooling_and_width_whatever_its_folder_says(tmp_path):
    folder = tmp_path / "model"
    SentenceTransformer(write_text_model(tmp_path / "plain"), truncate_dim=5).save(
        str(folder), create_model_card=False
    )
    _, expected = check(str(folder))
    assert expected.shape == (4, 5)
    model = FewShotClassifier(folder, head=BEKNN()).fit(SENTENCES, [0, 0, 1, 1])
    belieftorch.save(model, tmp_path / "saved")
    edit(folder / "1_Pooling/config.json", lambda old: old | {"pooling_mode": "cls"})
    edit(folder / "config_sentence_transformers.json", lambda old: old | {"truncate_dim": 3})
    edit(folder / "config.json", lambda old: old | {"hidden_act": "sigmoid"})
    torch.testing.assert_close(belieftorch.load(tmp_path / "saved").embed(SENTENCES)[0], expected)


def test_a_sentence_model_exports_to_onnx(tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    folder = write_sentence_model(tmp_path, include_prompt=False)
    model = FewShotClassifier(folder, head=Prototype()).fit(SENTENCES, [0, 0, 1, 1])
    model.export_onnx(tmp_path / "model.onnx")
    new = ["pin", "the rate today ?", "my card is lost today"]
    tokens = {key: value.numpy() for key, value in model.backbones_[0].preprocess(new).items()}
    (found,) = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(["probabilities"], tokens)
    np.testing.assert_allclose(found, model.predict_proba(new), atol=1e-3)


def test_only_weights_that_the_features_need_must_be_in_the_checkpoint(tmp_path):
    config = hf.AutoConfig.from_pretrained(write_text_model(tmp_path))
    hf.BertForMaskedLM(config).save_pretrained(tmp_path)  # It has no pooler.
    first, second = (load_backbone(str(tmp_path)).state_dict() for _ in range(2))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    edit(tmp_path / "config.json", lambda settings: settings | {"num_hidden_layers": 2})
    with pytest.raises(ValueError, match="features would be random"):
        load_backbone(str(tmp_path))


def test_an_unknown_stage_is_refused(tmp_path):
    write_text_model(tmp_path)
    stages = [{"type": f"a.{kind}", "path": ""} for kind in ("Transformer", "Pooling", "LSTM")]
    (tmp_path / "modules.json").write_text(json.dumps(stages))
    with pytest.raises(ValueError, match="LSTM, are not supported"):
        load_backbone(str(tmp_path))


def test_a_step_that_would_be_left_out_is_refused(tmp_path):
    folder = write_sentence_model(tmp_path)
    model = FewShotClassifier(folder, head=BEKNN()).fit(SENTENCES, [0, 0, 1, 1])
    belieftorch.save(model, tmp_path / "saved")
    bare = {"processing_kwargs": {"text": {"add_special_tokens": False}}}
    edit(folder / "sentence_bert_config.json", lambda settings: settings | bare)
    with pytest.raises(ValueError, match="not supported"):
        load_backbone(str(folder))
    found = belieftorch.load(tmp_path / "saved").embed(SENTENCES).features
    torch.testing.assert_close(found, model.embed(SENTENCES).features)


def test_a_stage_of_the_folder_s_own_is_not_imported(tmp_path):
    folder = write_sentence_model(tmp_path)
    (folder / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    edit(folder / "modules.json", lambda old: [old[0] | {"type": "own.Transformer"}, *old[1:]])
    with pytest.raises(ValueError, match="Cannot load the backbone"):
        load_backbone(str(folder))
    assert not (tmp_path / "ran").exists()


def test_a_folder_cannot_ask_for_its_weights_to_be_unpickled(tmp_path):
    class Touch:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    folder = write_sentence_model(tmp_path)
    (folder / "model.safetensors").unlink()
    torch.save({"weight": Touch()}, folder / "pytorch_model.bin")
    asked = {"model_args": {"weights_only": False}}
    edit(folder / "sentence_bert_config.json", lambda settings: settings | asked)
    with pytest.raises(ValueError, match="Cannot load the backbone"):
        load_backbone(str(folder))
    assert not (tmp_path / "ran").exists()


def test_what_is_no_sentence_is_named(tmp_path):
    backbone = load_backbone(write_text_model(tmp_path))
    found = embed_images(backbone, ["card", " ", float("nan"), "\udcff", "my 👍👍👍"])
    assert found.kept == [0]
    causes = ["empty", "missing", "encoding", "multilingual"]
    for message, word in zip(found.unreadable, causes, strict=True):
        assert word in message
    image = Image.new("RGB", (8, 8))
    image.save(tmp_path / "a.png")
    for given in image, tmp_path / "a.png", str(tmp_path / "a.png"), torch.zeros(3, 8, 8):
        with pytest.raises(ValueError, match="this backbone takes text"):
            embed_images(backbone, [given])


def test_a_class_that_the_vocabulary_cannot_read_is_refused(tmp_path):
    model = FewShotClassifier(write_text_model(tmp_path), head=BEKNN())
    skipped = pytest.warns(UserWarning, match="Skipped 2 of 4")
    with skipped, pytest.raises(ValueError, match=r"'glad'.*multilingual"):
        model.fit(["my card", "my pin", "🎉", "👍"], ["card", "card", "glad", "glad"])


def test_a_sentence_is_never_a_folder(tmp_path, monkeypatch):
    model = FewShotClassifier(write_text_model(tmp_path), head=BEKNN()).fit(SENTENCES, [0, 0, 1, 1])
    monkeypatch.chdir(tmp_path)
    (tmp_path / "card").mkdir()
    for sentence in "~5 my card is lost", "card":
        assert model.predict(sentence).tolist() == model.predict([sentence]).tolist()


def test_a_long_text_is_read_to_its_end(tmp_path):
    name, start, end = write_text_model(tmp_path), "my card is lost today " * 6, "the rate"
    first, last, short = SentenceTransformer(name).encode(
        [start, end, "pin"], convert_to_tensor=True
    )
    mean, norm = 32 * first + 4 * last, (32 * first.norm() + 4 * last.norm()) / 36
    found = embed_images(load_backbone(name), ["pin", start + end, "pin"]).features
    torch.testing.assert_close(found, torch.stack([short, mean / mean.norm() * norm, short]))
    cut = embed_images(load_backbone(name, crop=True), [start + end]).features
    torch.testing.assert_close(cut[0], first)


def test_each_piece_of_a_long_text_has_the_prompt(tmp_path):
    folder, start = str(write_sentence_model(tmp_path, include_prompt=False)), "my lost card ? " * 7
    first, last = SentenceTransformer(folder).encode([start, "pin"], convert_to_tensor=True)
    (found,) = embed_images(load_backbone(folder), [2 * start + "pin"]).features
    torch.testing.assert_close(found, torch.nn.functional.normalize(64 * first + 5 * last, dim=0))
