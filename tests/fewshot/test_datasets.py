import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits

from belieftorch.io import write_features
from belieftorch.io.locations import cache_dir
from fewshot.datasets import load
from fewshot.published import BENCHMARKS

X = np.random.default_rng(0).normal(size=(100, 4)).astype(np.float32)
Y = np.arange(100) // 2


@pytest.fixture(autouse=True)
def _offline(monkeypatch, tmp_path):
    monkeypatch.delenv("BELIEFTORCH_DATA", raising=False)
    monkeypatch.chdir(tmp_path)


def test_digits_are_scikit_learns():
    splits, digits = load(), load_digits()
    assert np.array_equal(splits.novel.features, digits.data)
    assert np.array_equal(splits.novel.labels, digits.target)
    assert (splits.base, splits.val, splits.note) == (None, None, None)


def test_a_relative_path_is_named_by_its_file(tmp_path):
    write_features("data/birds.npz", X, Y)
    splits = load(features="data/birds.npz")
    assert (splits.dataset, splits.name) == ("birds", "birds.npz")
    assert splits.source == tmp_path / "data/birds.npz"
    for missing in ["data/other", "nowhere/x.npz", "./x"]:
        with pytest.raises(FileNotFoundError, match="no feature file"):
            load(features=missing)


@pytest.mark.parametrize(
    "names",
    [
        ("base.npz", "val.npz", "novel.npz"),
        ("base_features.plk", "val_features.plk", "novel_features.plk"),
        ("cub_train.npz", "cub_validation.npz", "cub_test.npz"),
    ],
)
def test_other_splits_are_found_beside_the_novel_one(tmp_path, names):
    for i, name in enumerate(names):
        write_features(tmp_path / "set" / name, X + i, Y + 50 * i)
    for features in ["set", f"set/{names[2]}"]:
        splits = load(features=features)
        assert [s.classes[0] for s in (splits.base, splits.val, splits.novel)] == [0, 50, 100]


def test_a_split_by_row_is_not_taken_for_a_split_by_class():
    write_features("train.npz", X, Y)
    write_features("test.npz", X, Y)
    with pytest.warns(UserWarning, match="shares 50 classes"):
        assert load(features="test.npz").base is None


def test_base_is_read_only_when_wanted():
    write_features("novel.npz", X, Y)
    write_features("base.npz", X[:, :3], Y)
    splits = load(features="novel.npz")
    with pytest.raises(ValueError, match=r"3 features a row.*has 4"):
        _ = splits.base


def test_one_cache_keeps_data_sets_and_backbones_apart():
    def store(entry, offset):
        write_features(cache_dir() / "features" / entry / "novel.npz", X + offset, Y)

    store("miniimagenet/resnet18", 9)
    for offset, name in enumerate(["owner--model", "resnet18", "s2m2"]):
        store(f"cub/{name}", offset)
        assert load("cub").name == name
    for offset, name in enumerate(["owner/model", "timm/resnet18.a1_in1k", "s2m2"]):
        splits = load("cub", name)
        assert np.array_equal(splits.novel.features, X + offset)
        assert ("are not comparable with" in (splits.note or "")) == name.startswith("timm")
    assert "50 novel classes, and the standard split" in load("miniimagenet").note


def test_an_easy_file_gives_all_three_splits():
    torch.save(torch.randn(100, 3, 4), "minifeatures.pt11")
    splits = load("miniimagenet", "minifeatures.pt11")
    assert [len(s.classes) for s in (splits.base, splits.val, splits.novel)] == [64, 16, 20]
    assert "64/16/20" in splits.note


@pytest.mark.parametrize(
    ("dataset", "features", "message"),
    [
        ("cifar", "auto", "Unknown data set 'cifar'"),
        ("digits", "s2m2", "cub and miniimagenet only"),
        ("cub", "res net", "not a backbone's name"),
        ("miniimagenet", "resnet18", "images=<folder or archive>"),
        ("cub", ".", "no novel split"),
        ("cub", "s2m2", r"(?s)cannot be reached.*novel_features\.plk.*s2m2.*features=resnet18"),
    ],
)
def test_mistakes_are_explained(dataset, features, message):
    with pytest.raises((ValueError, OSError), match=message):
        load(dataset, features)


@pytest.mark.parametrize("dataset", BENCHMARKS)
def test_standard_splits_match_the_real_features(data_dir, dataset):
    for split in ("base", "val", "novel"):
        labels = np.load(data_dir / f"features/{dataset}/resnet18/{split}.npz")["labels"]
        assert set(BENCHMARKS[dataset].split(np.unique(labels).tolist())) == {split}
