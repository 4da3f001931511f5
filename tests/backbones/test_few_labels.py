"""Class names, unlabelled inputs, suggestions and relabelling."""

import shutil

import numpy as np
import pytest
import torch
from PIL import Image
from sklearn.datasets import load_digits
from sklearn.metrics import log_loss
from torch.nn.functional import normalize

import belieftorch
from belieftorch import BEKNN, FewShotClassifier, Prototype
from belieftorch.backbones import Embedded, load_backbone
from belieftorch.backbones.few_shot_heads import cannot_hold_out, fitted_decider
from belieftorch.heads.guided import Guided
from belieftorch.selection import herding
from belieftorch.sources.names import Names
from belieftorch.support import as_support
from tests.backbones.tiny import write_text_model, write_two_towers

pytestmark = pytest.mark.filterwarnings("ignore:There is only one example")

WIDTH = 96
CENTRES = normalize(torch.randn(24, WIDTH, generator=torch.Generator().manual_seed(0)))
SENTENCES = ["my card is lost", "lost card", "what is the rate", "rate today"]
INTENTS = ["card", "card", "rate", "rate"]


def draw(each, classes=12, seed=1, noise=0.25):
    labels = torch.arange(classes).repeat(each)
    scatter = torch.randn(len(labels), WIDTH, generator=torch.Generator().manual_seed(seed))
    return normalize(CENTRES[labels] + noise * scatter), labels


def accuracy(head, shots):
    query, truth = draw(50, seed=9)
    return float((head.fit(*draw(shots)).predict(query) == truth).float().mean())


@pytest.fixture(scope="module")
def bert(tmp_path_factory):
    return write_text_model(tmp_path_factory.mktemp("bert"))


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize("shots", [1, 4])
def test_right_names_help_and_wrong_ones_change_nothing(shots, apart):
    def with_names(vectors):
        return accuracy(Guided(Prototype(), names=Names(vectors), apart=apart), shots)

    plain = accuracy(Prototype(), shots)
    assert with_names(CENTRES[:12]) > plain + 0.04
    assert with_names(CENTRES[:12].roll(1, 0)) == plain
    assert with_names(CENTRES[12:]) == plain
    assert with_names(torch.cat([CENTRES[:1], CENTRES[1:12].roll(1, 0)])) == plain


def test_unlabelled_rows_help_even_if_half_are_of_no_class():
    plain = accuracy(Prototype(), 2)
    for classes in 12, 24:
        head = Guided(Prototype(), unlabelled=draw(40, classes, seed=2)[0])
        assert accuracy(head, 2) > plain + 0.02
    query = draw(2, seed=3)[0]
    torch.testing.assert_close(torch.cat([head(row[None]) for row in query]), head(query))


def test_an_explanation_adds_up_and_shows_what_each_source_changed(gpu):
    rows, query = draw(2), draw(1, seed=3)[0]
    named = Guided(BEKNN(), names=Names(CENTRES[:12])).fit(*rows)
    head = Guided(BEKNN(), names=Names(CENTRES[:12]), unlabelled=draw(9, seed=2)[0]).fit(*rows)
    found = head.contributions(query)
    assert found.names[-2:] == ("class names", "unlabelled")
    assert found.rows.max() < 24
    for upto, model in (-2, BEKNN().fit(*rows)), (-1, named), (None, head):
        expected = model.evidence(query).log_possibility
        torch.testing.assert_close(found.evidence[:, :upto].sum(1), expected, atol=1e-4, rtol=0)
    expected = head(query)
    moved = head.to(gpu.device).fit(*(part.to(gpu.device) for part in rows))
    torch.testing.assert_close(moved(query.to(gpu.device)).cpu(), expected, atol=1e-3, rtol=0)


def test_names_alone_classify_and_state_no_rate(bert, tmp_path):
    model = FewShotClassifier(bert).fit(classes={"a": "my card", "lost_pin": None, "b": "the rate"})
    features = model.embed([*SENTENCES, "my card", "the rate", "lost pin"]).features
    cosines = normalize(features[:4]) @ normalize(features[4:]).T
    assert model.predict(SENTENCES).tolist() == model.classes_[cosines.argmax(1)].tolist()
    assert model.explain("my pin").sources == ("class names",)
    for guided in False, True:
        belieftorch.save(model.add(unlabelled=SENTENCES) if guided else model, tmp_path / "m")
        loaded = belieftorch.load(tmp_path / "m")
        assert (loaded.predict_proba(SENTENCES) == model.predict_proba(SENTENCES)).all()
        for rate in loaded.predict_set, loaded.is_novel, loaded.assess, loaded.drift:
            with pytest.raises(ValueError, match="examples"):
                rate(SENTENCES)
    assert loaded.explain("my pin").sources == ("class names", "unlabelled")
    loaded.add(SENTENCES[1:], ["a", "b", "b"])
    assert loaded.predict(["lost pin", "lost card"]).tolist() == ["lost_pin", "a"]
    assert len(loaded.decider_.set_scores) == 3
    assert loaded.remove("lost_pin").remove(rows=[0]).classes_.tolist() == ["a", "b"]
    belieftorch.save(loaded, tmp_path / "m")
    assert belieftorch.load(tmp_path / "m").predict(["my card"]).tolist() == ["a"]
    with pytest.raises(ValueError, match="examples"):
        loaded.predict_set(SENTENCES)


def test_names_that_cannot_stand_for_a_class_are_refused(bert):
    model = FewShotClassifier(bert, head=Prototype())
    for classes in [1, 2], ["card", "Card"], ["card", "บัตร"]:
        with pytest.raises(ValueError, match="Describe it"):
            model.fit(classes=classes)
    with pytest.raises(ValueError, match="siglip"):
        FewShotClassifier(None).fit(classes=["card", "rate"])
    assert isinstance(model.fit(SENTENCES, INTENTS).head_, Guided)
    assert isinstance(model.set_params(use_names=False).fit(SENTENCES, INTENTS).head_, Prototype)


def test_names_for_photos_get_the_model_s_own_probabilities_tempered(tmp_path):
    import transformers as hf

    folder, names = write_two_towers(tmp_path / "siglip"), ["blue", "green", "red"]
    photos = [Image.new("RGB", (8, 8), colour) for colour in [*names, "navy", "lime"]]
    model = FewShotClassifier(folder, head=Prototype()).fit(classes=names)
    prompts = [f"a photo of {name}." for name in names]
    tokens = hf.PreTrainedTokenizerFast.from_pretrained(folder)(
        prompts, padding="max_length", max_length=8, return_tensors="pt"
    )
    backbone = load_backbone(folder)
    pixels = torch.stack([backbone.preprocess(photo) for photo in photos])
    logits = backbone.model(input_ids=tokens.input_ids, pixel_values=pixels).logits_per_image
    found = model.predict_mass(photos).log_contour()
    expected = (logits.detach() / 1.4).softmax(1)
    torch.testing.assert_close(found.softmax(1), expected, atol=1e-4, rtol=0)
    belieftorch.save(model.add(photos[:2], names[:2], unlabelled=photos), tmp_path / "m")
    loaded = belieftorch.load(tmp_path / "m")
    assert (loaded.predict_proba(photos) == model.predict_proba(photos)).all()
    assert len(loaded.head_.unlabelled) == 3
    assert loaded.predict(photos[:2]).tolist() == names[:2]
    belieftorch.save(model.fit(classes=names[:2]).set_params(include_weights=True), tmp_path / "m")
    shutil.rmtree(folder)
    alone = belieftorch.load(tmp_path / "m").add(classes=names[2:]).predict_mass(photos)
    torch.testing.assert_close(alone.log_contour(), found)


def test_a_text_tower_that_is_no_siglip_does_not_see_the_padding(tmp_path):
    import transformers as hf

    folder = write_two_towers(tmp_path)
    sizes = {"hidden_size": 8, "num_attention_heads": 2, "intermediate_size": 8}
    sizes["num_hidden_layers"] = 1
    vision = sizes | {"image_size": 8, "patch_size": 4}
    config = hf.ChineseCLIPConfig(text_config=sizes | {"vocab_size": 9}, vision_config=vision)
    towers = hf.ChineseCLIPModel(config).eval()
    towers.save_pretrained(folder)
    model = FewShotClassifier(folder).fit(classes={"a": "blue", "b": "red"})
    expected = towers.get_text_features(input_ids=torch.tensor([[6], [8]])).pooler_output
    torch.testing.assert_close(model._names.vectors, expected)


def test_the_rates_hold_with_unlabelled_rows_and_after_suggestions():
    (pool, answers), (query, truth) = draw(50, 6, 2, 0.3), draw(200, 6, 3, 0.3)
    model = FewShotClassifier(None, head=Prototype()).fit(*draw(3, 6, 1, 0.3), unlabelled=pool)
    for _ in range(2):
        rows = model.suggest(pool, 40)
        model.add(pool[rows], answers[rows])
    assert len(model.decider_.set_scores) == len(model.labels_) == 98
    assert len(model.head_.unlabelled) == 220
    found = model.assess(query)
    assert 0.87 < found.sets[np.arange(len(truth)), truth].mean() < 0.99
    assert found.novel.mean() < 0.09


def test_examples_of_a_few_classes_do_not_crowd_out_the_others():
    (features, labels), (query, truth) = draw(8, 3), draw(50, seed=9)
    head, rows = Guided(Prototype(), names=Names(CENTRES[:12])), as_support(features, labels, 12)
    decider = fitted_decider(head, rows, None)
    assert not len(decider.class_offsets)
    assert decider.predict_set(query)[torch.arange(len(truth)), truth].float().mean() > 0.85


def test_the_sets_are_more_cautious_while_a_class_has_no_example():
    query = draw(50, seed=9)[0]
    for classes, rank in (12, 22), (6, 23):  # Of 24 rows: 0.9 · 25, and 0.9 · 13 pairs.
        rows = as_support(*draw(24 // classes, classes), 12)
        decider = fitted_decider(Guided(Prototype(), names=Names(CENTRES[:12])), rows, None)
        logs = decider(query)
        expected = -logs <= decider.set_scores.sort().values[rank] + 1e-6
        assert torch.equal(decider.record.sets(logs, 0.9, per_class=False), expected)


def test_a_trusted_name_makes_up_for_a_second_example():
    rows = as_support(*draw(1, 24, noise=0.1), 24)
    for names, alone in (CENTRES, False), (CENTRES.roll(1, 0), True):
        head = fitted_decider(Guided(Prototype(), names=Names(names)), rows, None).head
        assert cannot_hold_out(head, rows.counts).tolist() == [alone] * 24


def test_the_prior_temperature_improves_the_probabilities_from_one_example_a_class():
    features, labels = load_digits(return_X_y=True)
    rows = [np.flatnonzero(labels == digit)[20] for digit in range(10)]
    model = FewShotClassifier(None).fit(features[rows], labels[rows])
    tempered, model.head_.temperature = model.predict_proba(features), 1
    bare = model.predict_proba(features)
    assert (tempered.argmax(1) == bare.argmax(1)).all()
    assert log_loss(labels, tempered) < 0.9 * log_loss(labels, bare)


def test_rows_whose_class_is_lost_in_their_fold_leave_the_prior_temperature():
    features, labels = draw(1, 16, noise=0.1)
    unnamed = Guided(Prototype(), names=Names(CENTRES[:16].roll(1, 0))), features, labels, None
    grouped = Prototype(), *draw(4, 4), torch.arange(16) % 4
    for head, features, labels, groups in unnamed, grouped:
        head.temperature = 2.5
        decider = fitted_decider(head, as_support(features, labels, None, groups=groups), None)
        assert decider.head.temperature == pytest.approx(2.5)


def test_a_few_held_out_errors_raise_the_temperature_and_successes_do_not_lower_it():
    def temperature(noise):
        return FewShotClassifier(None).fit(*draw(3, 2, noise=noise)).head_.temperature

    assert temperature(0.01) == pytest.approx(1 + 0.4 * np.log(6))
    assert temperature(100) > temperature(0.01) * 1.1


def test_a_blank_label_is_no_class():
    model = FewShotClassifier(None, head=Prototype()).fit(CENTRES[:4], list("aabb"))
    for blank in "", " ":
        with pytest.raises(ValueError, match="blank label"):
            model.add(CENTRES[4:6], ["a", blank])
    assert model.labels_.tolist() == list("aabb")


def test_herding_takes_the_row_of_most_gain_each_time():
    features, weights = draw(5, 6)[0].double(), torch.linspace(0.1, 1, 30).double()
    picks = herding.herd(
        herding.Candidates(torch.arange(28), features[:28], weights[:28]), features[28:], 6
    )
    points = features - features.mean(0)
    points = normalize(torch.cat([points, points.square().mean().sqrt().expand(30, 1)], 1))
    kernel, chosen = (3 * (points @ points.T - 1)).exp()[:, :28], [28, 29]
    for _ in range(6):
        chosen.append(max(range(28), key=lambda i: kernel[[*chosen, i]].amax(0) @ weights[:28]))
    assert picks == chosen[2:]


def test_suggestions_are_new_readable_and_different():
    features, labels = draw(3, 4, noise=0.02)
    model = FewShotClassifier(None, head=Prototype()).fit(features[:2], labels[:2])
    pool = torch.cat([features, features + 1e-7, torch.full((1, WIDTH), torch.nan)]).flip(0)
    with pytest.warns(UserWarning, match="NaN"):
        rows = (24 - model.suggest(pool, 30)) % 12
    assert sorted(rows) == list(range(2, 12))
    assert sorted(labels[rows[:2]].tolist()) == [2, 3]
    assert sorted(labels[FewShotClassifier(None).suggest(features, 4)].tolist()) == [0, 1, 2, 3]


def test_a_sample_of_a_stream_stands_for_all_of_it():
    weights, rows = torch.linspace(0.01, 1, 20_000), torch.arange(20_000)
    parts = (herding.Candidates(r, r[:, None].float(), weights[r]) for r in rows.split(1000))
    found = herding.sampled(parts, 2000)
    assert found.features[:, 0].tolist() == found.positions.tolist()
    assert len(found.positions) == 2000
    for half in rows.chunk(2):
        total = found.uncertainty[torch.isin(found.positions, half)].sum()
        assert total == pytest.approx(float(weights[half].sum()), rel=0.1)


def test_adding_a_known_example_relabels_it(tmp_path):
    (features, labels), names = draw(3, 3), list("abcdefghi")
    model = FewShotClassifier(None, head=Prototype()).fit(features, labels, examples=names)
    belieftorch.save(model, tmp_path / "m")
    model = belieftorch.load(tmp_path / "m").add(features[:2] + 1e-7, [2, 1])
    # Mixed precision moves the features further, which only the same name makes up for.
    rough = Embedded(features[3:5] * 1.01, [0, 1], [])
    model.add(rough, [1, 1], examples=["d", "another"])
    assert model.labels_.tolist() == [2, 1, 2, 1, 1, 2, 0, 1, 2, 1]
    grouped = model.fit(features, labels, groups=names).add(features[:1], [1], groups=["z"])
    assert grouped.labels_.tolist() == [*labels.tolist(), 1]
