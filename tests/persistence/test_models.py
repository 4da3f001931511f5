import datetime
import enum
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.pipeline import make_pipeline

import belieftorch as bt
from belieftorch import heads, sources, transforms
from belieftorch.persistence import classes, container, read_metadata
from tests.devices import needs_cuda
from tests.persistence.examples import EXAMPLES, FOLDER, QUERY, X, Y, answers, blobs


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.safetensors"


def reloaded(model, path):
    bt.save(model, path)
    return bt.load(path)


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_loaded_model_answers_identically(name, path):
    model = EXAMPLES[name]()
    loaded = reloaded(model, path)
    assert type(loaded) is type(model)
    assert answers(loaded) == answers(model)
    for attribute in ("resolved", "resolved_", "categories_", "n_features_in_"):
        assert getattr(loaded, attribute, None) == getattr(model, attribute, None)
    if not isinstance(model, torch.nn.Module):
        assert loaded.get_params() == model.get_params()
        names = [list(getattr(one, "feature_names_in_", ())) for one in (loaded, model)]
        assert names[0] == names[1]
    assert answers(reloaded(loaded, path)) == answers(model)


@pytest.mark.parametrize(
    "file", sorted(FOLDER.glob("format*/*")), ids=lambda file: f"{file.parent.name}-{file.stem}"
)
def test_files_of_every_format_still_give_their_answers(file):
    record = read_metadata(file)
    found = answers(bt.load(file), torch.tensor(record["query"], dtype=torch.float64))
    for part, expected in zip(found, record["answers"], strict=True):
        if np.asarray(expected).dtype.kind == "f":
            np.testing.assert_allclose(part, expected, rtol=1e-4, atol=1e-6)
        else:
            assert part == expected


def test_the_current_format_has_a_file_for_every_class():
    files = (FOLDER / f"format{container.FORMAT}").iterdir()
    documents = "".join(str(container.read(file)[0]) for file in files)
    assert [name for name in classes.BUILT_IN if f"'class': '{name}'" not in documents] == []


def test_every_public_head_and_transform_can_be_named():
    public = {*heads.__all__, *sources.__all__, *transforms.__all__}
    public -= {"Audit", "Contributions", "Head", "NeighborHead", "Source", "Transform", "as_head"}
    public -= {"EstimatorSource", "ModuleSource", "SourceReport"}
    assert public <= set(classes.BUILT_IN)


@pytest.mark.parametrize(
    "name", sorted(set(classes.BUILT_IN) - {"Compose", "Decider", "Fusion", "Guided", "Names"})
)
def test_an_unfitted_model_keeps_its_options(name, path):
    model = classes.named(name)()
    assert repr(reloaded(model, path)) == repr(model)


def test_a_loaded_head_can_be_refitted_and_extended(path):
    def grown(head):
        return head.add(QUERY, torch.full((6,), 3))(X)

    head = EXAMPLES["beknn"]()
    assert torch.equal(grown(reloaded(head, path)), grown(head))
    unadapted = bt.BestHead().fit(X, Y)
    assert answers(reloaded(unadapted, path)) == answers(unadapted)


@pytest.mark.parametrize(
    "names",
    [
        np.array([3, 70, 200], np.uint8),
        np.array([2**62 + 1, 2**62 + 2, -1]),
        np.array([True, False, True]),
        np.array([1, 2, 5], np.float32),
        np.array(["a", "", '"\n'], object),
        np.array([b"\xff", b"a", b"bb"]),
        np.array([1, "1", False], object),
        np.array(["2020-01-01", "2021-01-01", "1960-01-01"], "M8[ns]"),
        np.array([datetime.date(2020, 1, 1), Decimal("1.10"), datetime.datetime(2020, 1, 2, 3)]),
        pd.Series([(1, "a"), (1, "b"), (2, "a")]).to_numpy(),
    ],
    ids=lambda names: str(names.dtype),
)
def test_labels_keep_their_type(names, path):
    model = bt.BEKNNClassifier().fit(X, names[Y.numpy()])
    found, expected = reloaded(model, path).predict(X), model.predict(X)
    assert found.dtype == expected.dtype
    assert list(map(repr, found)) == list(map(repr, expected))


def test_parameters_from_a_search_or_a_frame_are_saved(path):
    table = pd.DataFrame(X.numpy().round(), columns=list("abcd"))
    model = bt.AttributeFusionClassifier(
        np.int64(2),
        categorical=table.columns[:2],
        random_state=np.random.RandomState(0),
        device=torch.device("cpu"),
    )
    loaded = reloaded(model.fit(table, Y), path)
    assert (loaded.max_components, loaded.categorical, loaded.device) == (2, ["a", "b"], "cpu")
    np.testing.assert_array_equal(loaded.predict_proba(table), model.predict_proba(table))


def test_the_novelty_threshold_is_saved_and_the_training_rows_are_not(path):
    features, labels = blobs(size=1000)
    features = torch.cat([features, torch.randn(len(features), 24)], 1)
    model = bt.AttributeFusionClassifier(1).fit(features, labels)
    flagged = reloaded(model, path).is_novel(features * 1.3)
    assert 0.05 < flagged.mean() < 0.9
    np.testing.assert_array_equal(flagged, model.is_novel(features * 1.3))
    assert path.stat().st_size < features.nbytes / 2


def test_a_nested_support_is_stored_once(path):
    features, labels = blobs(size=1000)
    bt.save(bt.Decider(bt.BEKNN().fit(features, labels)), path)
    assert path.stat().st_size < 1.1 * (features.nbytes + labels.nbytes)


def test_metadata_comes_back(path):
    metadata = {"backbone": "resnet18", "classes": ["é", 2], "tuple": {"model": None}}
    bt.save(bt.BEKNN(), path, metadata=metadata)
    assert read_metadata(path) == metadata


class BEKNN(bt.BEKNN):
    """A user's subclass, under the same name."""


@pytest.mark.parametrize(
    ("model", "metadata", "message"),
    [
        (BEKNN(), None, "no subclass"),
        (make_pipeline(bt.BEKNNClassifier()), None, "Cannot save a Pipeline"),
        (bt.BEKNN(transform=torch.nn.Identity()), None, "Cannot save a Identity"),
        (bt.BackboneClassifier(torch.nn.Flatten(), bt.BEKNN()), None, r"save its \.head"),
        (bt.BEKNN(), {"x": torch.ones(1)}, "JSON values"),
        ("model.safetensors", None, "model first"),
    ],
)
def test_what_cannot_be_saved_leaves_the_old_file(model, metadata, message, path):
    path.write_bytes(b"old")
    with pytest.raises(ValueError, match=message):
        bt.save(model, path, metadata=metadata)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [b"old"]


def test_labels_that_would_need_code_to_load_are_refused(path):
    labels = np.array(list(enum.Enum("Size", "s m l")))[Y]
    with pytest.raises(ValueError, match=r"Cannot save the label or option <Size\."):
        bt.save(bt.BEKNNClassifier().fit(X, labels), path)


def test_a_file_cut_off_or_changed_anywhere_is_refused_or_unharmed(path):
    model = EXAMPLES["decider"]()
    bt.save(model, path)
    content = path.read_bytes()
    for at in [*range(12), *range(12, len(content), 37)]:
        path.write_bytes(content[:at])
        with pytest.raises(ValueError, match=r"cut off|not a saved model|empty"):
            bt.load(path)
        path.write_bytes(content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :])
        try:
            loaded = bt.load(path)
        except ValueError:
            continue
        # Only the note of the release that wrote the file is outside the checksum.
        assert b"version" in content[max(0, at - 20) : at + 20]
        assert answers(loaded) == answers(model)


def test_foreign_files_are_named(path):
    from safetensors.torch import save_file

    for write in (
        lambda: torch.save(bt.BEKNN().state_dict(), path),
        lambda: path.write_bytes(pickle.dumps(bt.BEKNNClassifier())),
        lambda: path.write_text("<!DOCTYPE html><html></html>"),
        lambda: save_file({"features": X}, path),
    ):
        write()
        with pytest.raises(ValueError, match="not a saved model"):
            bt.load(path)
    with pytest.raises(FileNotFoundError):
        bt.load(path.with_name("absent"))


def test_a_newer_format_asks_for_an_upgrade(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(container, "FORMAT", container.FORMAT + 1)
        bt.save(bt.BEKNN(), path)
    with pytest.raises(ValueError, match=r"newer.*Upgrade"):
        bt.load(path)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("class", "collections.Counter", "does not know"),
        ("class", ["BEKNN"], "intact.*upgrade"),
        ("options", {"k_per_class": {"set": []}}, "does not know"),
        ("options", {"k_per_class": -1}, "intact.*upgrade"),
        ("options", {"k_per_class": {"array": ["U100000000", ["a"]]}}, "intact.*upgrade"),
        ("options", {"colour": 1}, "intact.*upgrade"),
        ("state", {}, "intact.*upgrade"),
        ("state", {"support": {"tensor": "absent"}}, "intact.*upgrade"),
    ],
)
def test_a_wrong_description_under_a_right_checksum_is_refused(key, value, message, path):
    bt.save(bt.BEKNN().fit(X, Y), path)
    document, tensors = container.read(path)
    document["model"]["model"][key] = value
    container.write(path, document, tensors)
    with pytest.raises(ValueError, match=message):
        bt.load(path)


@needs_cuda
def test_a_model_moves_between_devices(path):
    model = bt.BEKNNClassifier(device="cuda").fit(X, Y)
    assert reloaded(model, path).predict_mass(X).device.type == "cpu"
    np.testing.assert_allclose(
        bt.load(path, device="cuda").predict_proba(X), model.predict_proba(X)
    )


class Careless(bt.Source):
    def __init__(self, fault, width=1):
        super().__init__()
        self.fault = fault
        setattr(self, "scale" if fault == "argument" else "width", width)

    def fit(self, support, labels):
        self.made = torch.nn.Linear(1, 1) if self.fault == "module" else support
        return self

    def evidence(self, query):
        return bt.ProductMass(-query.abs())


@pytest.mark.parametrize(
    ("fault", "message"),
    [("argument", "same name"), ("module", "in __init__"), ("tensor", "register_buffer")],
)
def test_a_registered_source_that_would_not_load_is_refused(fault, message, path, monkeypatch):
    monkeypatch.setattr(classes, "_registered", {})
    with pytest.raises(ValueError, match=message):
        bt.save(bt.register(Careless)(fault).fit(X, Y), path)
