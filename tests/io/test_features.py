import io
import os
import pickle
import random
import zipfile

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

from belieftorch.io import limits, read_features, write_features
from belieftorch.io.features import read_splits, read_vectors
from tests.io.writers import WRITERS

X = np.random.default_rng(0).normal(size=(12, 6)).astype(np.float32)
Y = np.repeat([3, 70, 81], [2, 6, 4])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file.npz"


@pytest.mark.parametrize("layout", WRITERS)
def test_every_layout_reads_alike_whatever_its_suffix(tmp_path, layout):
    WRITERS[layout](tmp_path / "file.txt", X, Y)
    features, labels, classes = read_features(tmp_path / "file.txt")
    assert np.array_equal(features, X)
    assert classes == (3, 70, 81)
    assert labels.dtype == torch.int64
    assert labels.tolist() == [0] * 2 + [1] * 6 + [2] * 4


@pytest.mark.parametrize("layout", ["s2m2-3", "hdf5", "parquet", "pickle-tensors"])
def test_real_features_survive_each_published_layout(data_dir, path, layout):
    real = read_features(data_dir / "features/cub/resnet18/novel.npz")
    WRITERS[layout](path, real.features.numpy(), real.labels.numpy() * 4 + 3)
    found = read_features(path)
    assert torch.equal(found.features, real.features)
    assert torch.equal(found.labels, real.labels)


@pytest.mark.parametrize("dtype", ["U", "S", object])
def test_text_labels_stay_as_typed(path, dtype):
    np.savez(path, features=X[:3].astype(np.float16), labels=np.array(["1", "01", "1"], dtype))
    features, labels, classes = read_features(path)
    assert features.dtype == torch.float32
    assert (labels.tolist(), classes) == ([1, 0, 1], ("01", "1"))


def test_parquet_with_categorical_class_names(path):
    names = pa.array(["wren", "auk", "wren"]).dictionary_encode()
    pq.write_table(pa.table({"embedding": list(X[:3]), "class_name": names}), path)
    assert read_features(path).labels.tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    "save",
    [
        lambda f: np.save(f, X),
        lambda f: np.savez(f, features=X, names=np.arange(12)),
        lambda f: np.savez(f, features=X, labels=Y),
        lambda f: torch.save(torch.tensor(X), f),
        lambda f: pq.write_table(pa.table({"embedding": list(X)}), f),
    ],
)
def test_rows_to_predict_need_no_labels(path, save):
    with path.open("wb") as stream:
        save(stream)
    assert np.array_equal(read_vectors(path), X)


def test_classes_may_be_called_x_and_y(path):
    path.write_bytes(pickle.dumps({"x": X[:4], "y": X[4:8], "z": X[8:]}))
    assert read_features(path).classes == ("x", "y", "z")


@pytest.mark.parametrize("names", [("features", "labels"), ("X_test", "y_test")])
def test_an_array_finds_its_labels(tmp_path, names):
    np.save(tmp_path / names[0], X)
    with pytest.raises(ValueError, match="no labels"):
        read_features(tmp_path / f"{names[0]}.npy")
    np.save(tmp_path / names[1], Y)
    assert read_features(tmp_path / f"{names[0]}.npy").classes == (3, 70, 81)


@pytest.mark.parametrize("sizes", [(64, 16, 20), (100, 50, 50)])
def test_easy_tensor_is_split_and_loses_its_padding(path, sizes):
    blocks = torch.randn(sum(sizes), 6, 4)
    blocks[-1, 3:] = blocks[-1, 2] * (1 + 1e-6)
    torch.save(blocks, path)
    splits = read_splits(path)
    assert tuple(len(split.classes) for split in splits.values()) == sizes
    assert torch.equal(splits["novel"].features, blocks[-sizes[2] :].flatten(0, 1)[:-3])
    assert torch.equal(splits["base"].features, blocks[: sizes[0]].flatten(0, 1))


class MakesFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


class NestedLoad:
    def __init__(self, inner):
        self.stream = io.BytesIO()
        torch.save(inner, self.stream, _use_new_zipfile_serialization=False)

    def __reduce__(self):
        return torch.storage._load_from_bytes, (self.stream.getvalue(),)


@pytest.mark.parametrize(
    "save",
    [
        lambda f, code: pickle.dump({0: code}, f),
        lambda f, code: torch.save({0: code}, f),
        lambda f, code: pickle.dump({0: NestedLoad(code)}, f),
        lambda f, code: np.savez(f, features=X[:1], labels=np.array([code])),
    ],
)
def test_code_in_a_file_is_named_and_not_run(path, tmp_path, save):
    with path.open("wb") as stream:
        save(stream, MakesFolder(tmp_path / "ran"))
    with pytest.raises(ValueError, match=r"asks for '\w+\.mkdir'"):
        read_features(path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"\n<!DOCTYPE html><title>Quota exceeded</title>", "HTML page"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b"\x1f\x8b\x08", "Unpack it"),
        (b"a,b\n1,2\n", "not a feature file"),
        (b"\x80\x04]r\xff\xff\xff\x7f.", "damaged"),
        (pickle.dumps({0: X, 1: X[:, :2]}), r"\(6,\).*class 1 have \(2,\)"),
        (pickle.dumps({0: [X[0], X[0, :2]], 1: X}), "differ in shape"),
        (pickle.dumps({"features": X[:2], "labels": ["a", float("nan")]}), "missing"),
        (pickle.dumps({"features": X[:2], "labels": np.array(["a", None])}), "missing"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_content_is_explained(path, content, message):
    path.write_bytes(content)
    with pytest.raises(ValueError, match=rf"file\.npz.*{message}"):
        read_features(path)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"features": np.where(X[4, 1] == X, np.nan, X), "labels": Y}, r"NaN.*row 4 \(class 70"),
        ({"features": np.where(X[0, 0] == X, np.inf, X), "labels": Y}, r"infinity.*row 0"),
        ({"features": X, "labels": Y[:5]}, r"12 rows.*\(5,\)"),
        ({"features": X, "labels": Y / 2}, r"row 0 is 1\.5"),
        ({"features": X[:0], "labels": Y[:0]}, r"\(0, 6\)"),
        ({"features": X}, "holds 'features', where"),
        ({"vectors": X, "names": Y}, "holds 'vectors', 'names', where"),
        ({"features": X, "labels": Y, "belieftorch_format": 2}, "later belieftorch"),
    ],
)
def test_bad_arrays_are_explained(path, arrays, message):
    np.savez(path, **arrays)
    with pytest.raises(ValueError, match=message):
        read_features(path)


def test_bad_features_are_not_written(path):
    with pytest.raises(ValueError, match="NaN"):
        write_features(path, X * np.nan, Y)
    assert not path.exists()


def test_a_header_cannot_claim_more_than_the_file_holds(path):
    with zipfile.ZipFile(path, "w") as archive, archive.open("features.npy", "w") as entry:
        header = {"descr": "<f4", "fortran_order": False, "shape": (10**9, 640)}
        np.lib.format.write_array_header_1_0(entry, header)
    with pytest.raises(ValueError, match="claims 2,560,000,000,000 bytes"):
        read_features(path)
    with h5py.File(path, "w") as file:
        file.create_dataset("all_feats", (10**9, 640), "f", chunks=True)
    with pytest.raises(ValueError, match="claims 2,560,000,000,000 bytes"):
        read_features(path)


def test_a_pickle_s_frame_cannot_hide_a_claim(path):
    # Read straight through, this is one short string. Its frame ends inside the string's length.
    hidden = b"\0\0\0\0" + pickle.BYTEARRAY8 + (2**60).to_bytes(8, "little")
    body = pickle.BINBYTES + (len(hidden)).to_bytes(4, "little") + hidden + pickle.STOP
    path.write_bytes(b"\x80\x05" + pickle.FRAME + (2).to_bytes(8, "little") + body)
    with pytest.raises(ValueError, match="a frame ends in the wrong place"):
        read_features(path)


@pytest.mark.parametrize("protocol", [4, 5])
@pytest.mark.parametrize("width", [100, 40_000])
def test_a_pickle_of_many_frames_is_read(path, protocol, width):
    rows = np.random.default_rng(0).random((2, 80_000 // width, width), np.float32)
    path.write_bytes(pickle.dumps({label: list(rows[label]) for label in (0, 1)}, protocol))
    np.testing.assert_array_equal(read_features(path).features, rows.reshape(-1, width))


@pytest.mark.parametrize(
    "save",
    [
        lambda f: pickle.dump([[[0.0] * 10**4] * 10**4] * 10**4, f),
        lambda f: pickle.dump(dict.fromkeys(range(10**4), [np.zeros(10**4)] * 10**4), f),
        lambda f: torch.save(torch.zeros(1).expand(10**4, 10**4, 10**4), f),
    ],
)
def test_a_small_file_cannot_expand_past_the_memory(path, save):
    with path.open("wb") as stream:
        save(stream)
    with pytest.raises(ValueError, match=r"needs 4,000\.0 GB"):
        read_features(path)


@pytest.mark.parametrize("layout", ["npz", "npy-pair", "hdf5", "parquet", "s2m2-4", "torch-cuda"])
def test_the_memory_limit_holds_for_every_format(path, layout, monkeypatch):
    WRITERS[layout](path, np.tile(X, (1, 4000)), Y)
    monkeypatch.setattr(limits, "memory_limit", lambda: 2**20)
    with pytest.raises(ValueError, match="half of the memory"):
        read_features(path)


def test_hdf5_reads_no_other_file(path, tmp_path):
    WRITERS["hdf5"](tmp_path / "other.h5", X, Y)
    with h5py.File(path, "w") as file:
        file["all_feats"] = h5py.ExternalLink(str(tmp_path / "other.h5"), "all_feats")
    with pytest.raises(ValueError, match="another file"):
        read_features(path)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("layout", WRITERS)
def test_damage_gives_an_error_that_names_the_file(path, layout):
    WRITERS[layout](path, X, Y)
    whole, generator = path.read_bytes(), random.Random(0)
    for _ in range(8):
        path.write_bytes(whole[: generator.randrange(len(whole))])
        with pytest.raises(ValueError, match=r"Cannot read .*file\.npz"):
            read_features(path)
    for _ in range(20):
        flipped = bytearray(whole)
        flipped[generator.randrange(len(whole))] ^= generator.randrange(1, 256)
        path.write_bytes(flipped)
        try:
            outcome = read_features(path).features.isfinite().all()
        except ValueError as error:
            outcome = str(error).startswith(f"Cannot read {path}")
        assert outcome


@pytest.mark.parametrize(
    "keys",
    [
        ("embeddings", "text_embeddings"),
        ("image_embeds", "text_embeds"),
        ("train", "test"),
        ("X_train", "X_val"),
    ],
)
def test_arrays_and_splits_are_not_classes(path, keys):
    path.write_bytes(pickle.dumps(dict.fromkeys(keys, X)))
    with pytest.raises(ValueError, match="`labels`"):
        read_features(path)


@pytest.mark.parametrize("keys", ["xab", "xyz", ("train", "bus", "car")])
def test_both_readers_give_every_row_of_a_dict_of_classes(path, keys):
    path.write_bytes(pickle.dumps(dict(zip(keys, np.split(X, 3), strict=True))))
    assert np.array_equal(read_vectors(path), X)
    assert np.array_equal(read_features(path).features, X)


@pytest.mark.parametrize("labels", [np.full(12, np.nan), [None] * 12])
def test_rows_to_predict_may_have_unknown_labels(path, labels):
    for content in {"features": X, "labels": labels}, (X, labels):
        path.write_bytes(pickle.dumps(content))
        assert np.array_equal(read_vectors(path), X)


@pytest.mark.parametrize("labels", [None, [], np.full(12, np.nan)])
def test_a_bad_file_of_labels_is_the_one_named(tmp_path, labels):
    np.save(tmp_path / "f.npy", X)
    (tmp_path / "f_labels.npy").touch()
    if labels is not None:
        np.save(tmp_path / "f_labels.npy", labels)
    with pytest.raises(ValueError, match=r"^Cannot read [^:]*:?[^:]*f_labels\.npy: "):
        read_features(tmp_path / "f.npy")


@pytest.mark.parametrize("dtype", [">f2", ">f4", ">f8", ">i4"])
@pytest.mark.parametrize("layout", ["npz", "npy", "pickle", "hdf5", "ours"])
def test_big_endian_arrays_read_as_any_others(tmp_path, dtype, layout):
    values, labels = np.arange(12).reshape(4, 3), np.array([300, 7, 300, 7])
    arrays = {"features": values.astype(dtype), "labels": labels.astype(">i8")}
    path = tmp_path / ("features.npy" if layout == "npy" else "features.npz")
    if layout == "npz":
        np.savez(path, **arrays)
    elif layout == "npy":
        for name, array in arrays.items():
            np.save(tmp_path / name, array)
    elif layout == "pickle":
        path.write_bytes(pickle.dumps(arrays))
    elif layout == "hdf5":
        with pytest.importorskip("h5py").File(path, "w") as file:
            file.update(arrays)
    else:
        write_features(path, **arrays)
    found = read_features(path)
    assert found.features.tolist() == values.tolist()
    assert (found.labels.tolist(), found.classes) == ([1, 0, 1, 0], (7, 300))
