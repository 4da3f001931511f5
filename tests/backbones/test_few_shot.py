import copy
import json
import shutil
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.exceptions import NotFittedError

import belieftorch
from belieftorch import BEKNN, Prototype
from belieftorch.backbones import Backbone, FewShotClassifier, embedder, few_shot_heads
from belieftorch.backbones.examples import ExampleSet
from belieftorch.io import ImageFolder
from tests.backbones.tiny import tiny_backbone, write_text_model

COLOURS = {"blue": (0, 0, 190), "green": (0, 190, 0), "red": (190, 0, 0)}
SENTENCES = [
    "my card is lost",
    "lost card",
    "my card",
    "what is the rate",
    "rate today",
    "the rate",
]
INTENTS = ["card"] * 3 + ["rate"] * 3


@pytest.fixture(scope="module")
def photos(tmp_path_factory):
    root, noise = tmp_path_factory.mktemp("photos"), np.random.default_rng(0)
    for name, colour in COLOURS.items():
        (root / name).mkdir()
        for i in range(8):
            pixels = colour + noise.integers(40, size=3) + noise.integers(20, size=(16, 16, 3))
            Image.fromarray(pixels.astype(np.uint8)).save(root / name / f"{i}.png")
    folder = ImageFolder(root)
    folder.names = [folder.classes[label] for label in folder.labels]
    return folder


@pytest.fixture(scope="module")
def fitted(photos):
    return FewShotClassifier(tiny_backbone(), device="cpu").fit(photos.root)


@pytest.fixture
def model(fitted):
    return copy.deepcopy(fitted)


@pytest.fixture
def quick(photos):
    """For tests that fit again, and in which the head plays no part."""
    return FewShotClassifier(tiny_backbone(), head=Prototype(), device="cpu").fit(photos.root)


def test_one_class_s_folder_a_grey_array_and_a_misspelt_class(quick, photos):
    assert quick.remove("red").add(photos.root / "red", "red").labels_.tolist() == photos.names
    with pytest.raises(ValueError, match="leave out y"):
        quick.add(photos.root, "red")
    with pytest.raises(ValueError, match="no class 'Red'"):
        quick.remove("Red")
    grey = Image.open(photos.paths[0]).convert("L")
    assert torch.equal(quick.embed(np.array(grey)).features, quick.embed(grey).features)


def test_every_form_of_image_gets_the_same_answer(model, photos):
    assert model.predict(photos.root).tolist() == photos.names
    assert model.score(photos.root) == 1
    expected = model.novelty_score(photos.paths)
    images = [Image.open(path) for path in photos.paths]
    stack = np.stack(images)
    tensor = torch.from_numpy(stack).permute(0, 3, 1, 2)
    texts = pd.Series(map(str, photos.paths), index=range(24, 0, -1))
    for X in (
        images,
        iter(images),
        stack,
        stack / 255,
        tensor,
        tensor / 255,
        texts,
        model.embed(images),
    ):
        np.testing.assert_allclose(model.novelty_score(X), expected, atol=1e-5)
    for one in photos.paths[0], str(photos.paths[0]), images[0], stack[0], tensor[0]:
        np.testing.assert_allclose(model.novelty_score(one), expected[:1], atol=1e-3)
    normalised = 4 * tensor / 255 - 2
    torch.testing.assert_close(model.embed(normalised).features, model.backbones_[0](normalised))


def test_the_answers_agree_with_each_other(model, photos):
    X = [*photos.paths[::5], Image.new("RGB", (8, 8), "white")]
    found = model.assess(X)
    assert found.novel.tolist() == model.is_novel(X).tolist()
    assert found.novel[-1]
    assert found.prediction.tolist() == model.predict(X).tolist()
    assert (found.sets == model.predict_set(X)).all()
    np.testing.assert_allclose(found.probabilities, model.predict_proba(X), atol=1e-6)
    np.testing.assert_allclose(found.probabilities, model.predict_mass(X).pignistic(), atol=1e-6)
    why = model.explain(X[:1], count=20)
    assert why.examples[0][0].source == str(photos.paths[0])
    assert [example.label for example in why.examples[0]] == ["blue"] * 8
    assert why.counterexamples[0][0].label == why.classes[why.runner_up[0]]


def test_editing_embeds_only_what_is_new_and_equals_a_fresh_fit(photos):
    backbone = tiny_backbone()
    model = FewShotClassifier(backbone, head=BEKNN()).fit(photos.paths[8:], photos.names[8:])
    before = backbone.seen
    model.add(photos.paths[:8], "blue").remove("red").remove(rows=[0])
    assert backbone.seen == before + 8
    assert model.classes_.tolist() == ["blue", "green"]
    fresh = clone(model).fit(model.examples_, model.labels_)
    assert model.examples_ == [str(path) for path in photos.paths[9:16] + photos.paths[:8]]
    expected = fresh.predict_proba(photos.paths)
    np.testing.assert_allclose(model.predict_proba(photos.paths), expected, atol=1e-3)


def test_an_unreadable_file_is_named_and_keeps_its_place(model, photos, tmp_path, monkeypatch):
    monkeypatch.setattr(embedder, "_ROWS", 2)
    (bad := tmp_path / "bad.jpg").write_text("no image")
    X = [photos.paths[0], bad, bad, bad, photos.paths[-1]]
    with pytest.warns(UserWarning, match=r"bad\.jpg"):
        found = model.set_params(batch_size=2).assess(X)
    assert found.prediction.tolist() == ["blue", None, None, None, "red"]
    assert np.isnan(found.probabilities).all(1).tolist() == [False, True, True, True, False]
    assert found.novel[1]
    assert not found.sets[1].any()
    belief, plausibility = model.predict_mass(model.embed(X)).intervals()
    assert (plausibility - belief)[1].tolist() == [1, 1, 1]
    assert belief[-1].argmax() == 2
    with pytest.warns(UserWarning, match=r"bad\.jpg"):
        model.add(X, ["green", "blue", "green", "blue", "blue"])
    assert model.labels_[[0, -1]].tolist() == ["green", "blue"]


def test_mistakes_are_explained_and_change_nothing(model, photos):
    expected = model.predict_proba(photos.paths)
    for call, message in [
        (lambda: model.predict(["where is my card"]), "text backbone"),
        (lambda: model.predict([]), "no inputs"),
        (lambda: model.fit(photos.paths), "a label for each"),
        (lambda: model.fit(photos.paths, ["a", "b"]), "24 rows and 2 labels"),
        (lambda: model.add(photos.paths[:2], [1, 1]), "all as text"),
        (lambda: model.remove("pink"), "pink"),
        (lambda: model.remove(rows=[24]), r"0\.\.23"),
        (lambda: model.remove(model.classes_), "every example"),
        (lambda: model.adapt(photos.root), "4 other classes"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert (model.predict_proba(photos.paths) == expected).all()
    with pytest.warns(UserWarning, match="only one example of 'white'"):
        model.add(white := Image.new("RGB", (8, 8), "white"), "white")
    assert model.predict(white).tolist() == ["white"]
    with pytest.raises(NotFittedError):
        clone(model).predict(photos.paths)


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model.set_params(head=BEKNN()),
        lambda model: model.set_params(backbone=tiny_backbone()),
        lambda model: model.backbone.model[0].weight.data.neg_(),
    ],
)
def test_a_change_after_fit_asks_for_another_fit(quick, photos, change):
    change(quick)
    with pytest.raises(ValueError, match="Call fit again"):
        quick.predict(photos.paths)
    assert quick.fit(photos.root).score(photos.root) == 1


def test_one_file_holds_the_model_and_knows_its_weights(tmp_path):
    folder = write_text_model(tmp_path / "bert")
    model = FewShotClassifier(folder, head=BEKNN()).fit(SENTENCES, INTENTS)
    assert model.takes_text
    belieftorch.save(model, tmp_path / "named")
    belieftorch.save(model.set_params(include_weights=True), tmp_path / "whole")
    expected = model.predict_proba(SENTENCES)
    assert (belieftorch.load(tmp_path / "named").predict_proba(SENTENCES) == expected).all()
    shutil.rmtree(folder)
    with pytest.raises(ValueError, match="include_weights=True"):
        belieftorch.load(tmp_path / "named")
    write_text_model(folder, seed=1)
    with pytest.raises(ValueError, match="other weights"):
        belieftorch.load(tmp_path / "named")
    loaded = belieftorch.load(tmp_path / "whole")
    assert (loaded.predict_proba(SENTENCES) == expected).all()
    belieftorch.save(loaded.add(["pin", "my pin"], "pin"), tmp_path / "whole")
    assert belieftorch.load(tmp_path / "whole").explain("pin").examples[0][0][:3] == (
        6,
        "pin",
        None,
    )
    for secret in "my pin", "card is lost", tmp_path.name:
        assert secret.encode() not in (tmp_path / "whole").read_bytes()
    belieftorch.save(loaded.set_params(include_examples=True), tmp_path / "whole")
    why = belieftorch.load(tmp_path / "whole").explain("pin")
    assert why.examples[0][0][:3] == (6, "pin", "pin")


def test_a_backbone_that_was_trained_in_place_is_kept_and_saved(tmp_path):
    model = FewShotClassifier(write_text_model(tmp_path), head=BEKNN()).fit(SENTENCES, INTENTS)
    tokenize, before = model.backbones_[0].preprocess, model.embed(SENTENCES).features
    module, truth = model.module_, torch.tensor([0, 1])
    logs = module(tokenize(["my rate", "the card"]))
    torch.nn.functional.nll_loss(logs, truth).backward()
    torch.optim.Adam(module.parameters(), lr=0.1).step()
    belieftorch.save(model.fit(SENTENCES, INTENTS), tmp_path / "model")
    after = belieftorch.load(tmp_path / "model").embed(SENTENCES).features
    assert torch.equal(after, model.embed(SENTENCES).features)
    assert not torch.allclose(after, before, atol=0.01)


def test_a_backbone_of_the_user_s_own_code_cannot_be_saved(model, tmp_path):
    with pytest.raises(ValueError, match="holds no code"):
        belieftorch.save(model, tmp_path / "model")


def test_what_other_classes_taught_is_kept(tmp_path):
    X, y = (values[:400] for values in load_digits(return_X_y=True))
    base, few = (y < 6) & (np.arange(len(y)) < 200), (y >= 6) & (np.arange(len(y)) < 50)
    plain = FewShotClassifier(None).fit(X[few], y[few])
    belieftorch.save(FewShotClassifier(None).adapt(X[base], y[base]), tmp_path / "adapted")
    adapted = belieftorch.load(tmp_path / "adapted").fit(X[few], y[few])
    assert adapted.score(X[y >= 6], y[y >= 6]) > 0.75
    assert not np.allclose(adapted.predict_proba(X), plain.predict_proba(X), atol=0.01)
    after = plain.adapt(X[base], y[base]).predict_proba(X)
    np.testing.assert_allclose(after, adapted.predict_proba(X), atol=1e-3)


def test_a_gpu_agrees_with_the_cpu(model, quick, photos, gpu):
    X = [*photos.paths[::5], Image.new("RGB", (8, 8), "orange")]
    for one in model, quick:
        expected = one.predict_proba(X)
        np.testing.assert_allclose(one.to(gpu.device).predict_proba(X), expected, atol=1e-3)
        assert one.predict_mass(X).device.type == gpu.device.type
        assert one.explain(X).examples[0][0].row == 0
    np.testing.assert_allclose(quick.fit(photos.root).assess(X).probabilities, expected, atol=1e-2)


def test_onnx_runtime_makes_the_same_decisions(photos, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    plain = tiny_backbone()
    backbone = Backbone(plain.model, plain.preprocess, "tiny")
    model = FewShotClassifier(backbone, head=Prototype(exact=True)).fit(photos.root)
    rates = {"coverage": 0.8, "false_rate": 0.1, "per_class": False, "max_error": 0.2}
    model.export_onnx(tmp_path / "model.onnx", **rates)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    images = [Image.new("RGB", (9, 9), name) for name in ("purple", "teal", "olive", "gray", "red")]
    images += [Image.open(path).convert("RGB") for path in photos.paths]
    pixels = np.stack([model.backbones_[0].preprocess(image) for image in images])
    expected, names = model.assess(images, **rates), ["probabilities", "sets", "novel", "accepted"]
    for name, found in zip(names, session.run(names, {"pixel_values": pixels}), strict=True):
        np.testing.assert_allclose(found.astype(float), getattr(expected, name), atol=1e-3)
        assert found.min() < found.max()
    metadata = session.get_modelmeta().custom_metadata_map
    assert [json.loads(metadata[key]) for key in ("classes", "rates")] == [list(COLOURS), rates]


def test_drift_names_the_backbone(model, photos):
    assert not model.drift([*photos.paths] * 2, groups=[*range(len(photos.paths))] * 2)
    assert model.drift([Image.new("RGB", (8, 8), "white")] * 40).sources == ["tiny"]


def test_each_backbone_is_a_source_of_its_own(photos):
    colour = Backbone(torch.nn.Identity(), tiny_backbone().preprocess, "colour")
    both = FewShotClassifier([tiny_backbone(), colour], head=BEKNN()).fit(photos.root)
    query = Image.new("RGB", (8, 8), "purple")
    why, alone = both.explain(query), FewShotClassifier(colour, head=BEKNN()).fit(photos.root)
    assert why.sources[:2] == ("tiny", "colour")
    features = alone.embed(query).features
    torch.testing.assert_close(both.embed(query).features[:, 6:], features)
    assert torch.equal(
        both.head_.sources["colour"].predict(features), alone.head_.predict(features)
    )
    assert both.score(photos.root) == 1


def test_a_weak_backbone_does_not_drag_a_strong_one_down():
    labels = torch.arange(600) % 10
    views = [gap * torch.eye(32)[labels] + torch.randn(600, 32) for gap in (4.5, 0.5)]
    backbones = [Backbone(torch.nn.Identity(), torch.as_tensor, name) for name in "ab"]
    features, embedder = torch.cat(views, 1), SimpleNamespace(widths=[32, 32], backbones=backbones)
    examples = ExampleSet.of(features[:50], labels[:50].numpy(), [None] * 50, None)
    both = few_shot_heads.unfitted(None, None, embedder, examples)[0].fit(examples.support())

    def accuracy(head, queries):
        return (head.predict(queries[50:]) == labels[50:]).float().mean()

    alone = accuracy(both.sources["a"], views[0])
    assert accuracy(both, features) > alone - 0.003
    both.sources["b"].temperature = 1
    assert accuracy(both, features) < alone - 0.01


def test_the_audit_finds_a_wrong_label(model, photos, tmp_path):
    names = [*photos.names[:3], "red", *photos.names[4:]]
    found = model.audit(model.embed([tmp_path / "gone.png", *photos.paths]), ["red", *names])
    assert [field.tolist() for field in found[:3]] == [[4], ["red"], ["blue"]]
    assert model.fit(photos.paths, names).audit().rows.tolist() == [3]


def test_it_makes_the_decisions_of_any_estimator(model, photos, tmp_path):
    X = model.embed([tmp_path / "gone.png", *photos.paths[::8]])
    assert model.decide(X, 1 - np.eye(3)).tolist() == [None, *COLOURS]
    assert np.isnan(model.ambiguity_score(X)).tolist() == [True, False, False, False]
    np.testing.assert_allclose(np.exp(model.predict_log_proba(X)), model.predict_proba(X), 1e-6)
    assert model.predict_mass(X)[1].belief(["blue"]) > 0.5
    assert model.conformalize(X, ["red", *COLOURS]).decider_.set_labels.sort()[0].tolist() == [
        0,
        1,
        2,
    ]


@pytest.mark.parametrize("labels", [[0, 1, 2], ["cat", "dog", "fox"], ["0", "1", "2"]])
def test_the_label_of_an_unlabelled_input_is_no_class(labels):
    X, model = np.eye(8), FewShotClassifier(None, head=Prototype())
    none = "-1" if labels[0] == "0" else -1
    with pytest.raises(ValueError, match="unlabelled="):
        model.fit(X, [*labels, none] * 2)
    with pytest.raises(ValueError, match="unlabelled="):
        model.fit(X[:6], labels * 2).add(X[6:], [none] * 2)
    assert model.fit(X[:4], [-1, 1] * 2).add(X[4:5], [-1]).classes_.tolist() == [-1, 1]


def test_folders_with_numbers_for_names_are_not_scored_against_integers(quick, photos, tmp_path):
    for number, name in enumerate(COLOURS, 1):
        shutil.copytree(photos.root / name, tmp_path / str(number))
    numbers = np.repeat([1, 2, 3], 8)
    with pytest.raises(ValueError, match="as fit had it"):
        quick.fit(tmp_path).score(photos.paths, numbers)
    with pytest.raises(ValueError, match="as fit had it"):
        quick.fit(photos.paths, numbers).score(tmp_path)


def overlapping(n, rng):
    labels = np.arange(n) % 4
    return rng.normal(size=(n, 8)) + 1.5 * np.eye(4, 8)[labels], labels


def test_a_few_more_examples_cost_one_fit_each():
    fits = []

    class Counted(BEKNN):
        def learn(self, support):
            fits.append(len(support.labels))
            return super().learn(support)

    X, y = overlapping(107, np.random.default_rng(0))
    model = FewShotClassifier(None, head=Counted(), device="cpu").fit(X[:100], y[:100])
    fits.clear()
    for row in range(100, 105):
        model.add(X[row : row + 1], y[row : row + 1]).assess(X[:1])
    assert fits == [101, 102, 103, 104, 105]
    assert len(model.decider_.set_scores) == len(model.decider_.novelty_scores) == 100
    # More than 5%, or a new class, is cross-validated afresh.
    y[106] = 4
    for end in 106, 107:
        with warnings.catch_warnings(action="ignore"):
            model.add(X[end - 1 : end], y[end - 1 : end])
            fresh = clone(model).fit(X[:end], y[:end])
        for found, expected in zip(model.assess(X), fresh.assess(X), strict=True):
            np.testing.assert_array_equal(found, expected)


def test_the_rates_hold_between_cross_validations():
    rng, draws = np.random.default_rng(0), []
    for _ in range(4):
        (X, y), (query, truth) = overlapping(420, rng), overlapping(2000, rng)
        model = FewShotClassifier(None, head=Prototype()).fit(X[:400], y[:400])
        found = model.add(X[400:410], y[400:410]).add(X[410:], y[410:]).assess(query)
        too_sure = found.probabilities.max(1) - (found.prediction == truth)
        draws.append([found.sets[np.arange(2000), truth], found.novel, too_sure])
    np.testing.assert_allclose(np.mean(draws, (0, 2)), [0.9, 0.05, 0], atol=0.025)


def test_the_classes_are_those_of_the_examples_whatever_the_head_was_made_with():
    labels = np.arange(30) % 3
    features = np.random.default_rng(0).normal(size=(30, 4)) + labels[:, None]
    model = FewShotClassifier(None, head=BEKNN(num_classes=5)).fit(features, labels)
    assert model.predict_proba(features).shape == (30, 3)
