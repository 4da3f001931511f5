import hashlib
import os
import shutil
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from belieftorch.backbones import embed_images
from belieftorch.io import ImageFolder, read_features, write_features
from belieftorch.io.locations import cache_dir
from fewshot import extraction
from fewshot.datasets import load
from fewshot.extract import main
from fewshot.extraction import extract
from fewshot.images import split_images
from fewshot.published import BENCHMARKS
from tests.backbones.tiny import tiny_backbone, write_images
from tests.server import serve

BASE, VAL, NOVEL = "n01532829", "n01855672", "n01930112"


@pytest.fixture(autouse=True)
def backbone(monkeypatch):
    backbone = tiny_backbone()
    monkeypatch.setattr(extraction, "load_backbone", lambda *_, **__: backbone)
    monkeypatch.delenv("BELIEFTORCH_DATA", raising=False)
    return backbone


@pytest.fixture
def photos(tmp_path):
    return write_images(tmp_path / "photos", [f"{c}/{i}.jpg" for c in "abc" for i in range(5)])


def labels_of(splits):
    return {split: [sample.label for sample in samples] for split, samples in splits.items()}


def test_class_folders_become_what_the_evaluation_reads(photos, backbone):
    novel = load(features=extract(images=photos, batch_size=4)).novel
    folder = ImageFolder(photos, transform=backbone.preprocess)
    expected = backbone(torch.stack([image for image, _ in folder]))
    torch.testing.assert_close(novel.features, expected)
    assert (novel.labels.tolist(), novel.classes) == (folder.labels, ("a", "b", "c"))


def test_a_cut_off_image_is_named_and_alone_embedded_once_mended(photos, backbone, capsys):
    whole = (photos / "b/2.jpg").read_bytes()
    (photos / "b/2.jpg").write_bytes(whole[:-100])
    output = extract(images=photos)
    assert str(photos / "b/2.jpg") in capsys.readouterr().err
    assert read_features(output / "novel.npz").labels.bincount().tolist() == [5, 4, 5]
    (photos / "b/2.jpg").write_bytes(whole)
    extract(images=photos)
    assert backbone.seen == 15
    expected = embed_images(backbone, ImageFolder(photos).paths).features
    torch.testing.assert_close(read_features(output / "novel.npz").features, expected)


def test_an_interrupted_run_continues(photos, backbone, tmp_path):
    def interrupt(module, _):
        if module.seen > 8:
            raise KeyboardInterrupt

    with backbone.register_forward_pre_hook(interrupt), pytest.raises(KeyboardInterrupt):
        extract(images=photos, output=tmp_path / "out", batch_size=4)
    backbone.seen = 0
    extract(images=photos, output=tmp_path / "out")
    assert backbone.seen == 7
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["novel.npz"]


def test_folders_and_backbones_get_their_own_entries(photos, tmp_path):
    twin = shutil.copytree(photos, tmp_path / "other/photos")
    runs = [(photos, "resnet18"), (twin, "resnet18"), (photos, "owner/model")]
    assert len({extract(images=images, features=name) for images, name in runs}) == 3


def test_other_features_are_never_overwritten(photos, tmp_path):
    write_features(tmp_path / "mine.npz", torch.ones(2, 2), [0, 1])
    extract(images=photos, output=tmp_path / "ours.npz")
    for name in ["mine.npz", "ours.npz"]:
        with pytest.raises(FileExistsError, match="not extracted with dinov2"):
            extract(images=photos, features="dinov2", output=tmp_path / name)


@pytest.mark.parametrize("name", ["photos.zip", "photos.npz", "out/novel.npz"])
def test_the_archive_of_images_is_never_overwritten(photos, tmp_path, name):
    (tmp_path / "out").mkdir()
    archive = Path(shutil.make_archive(tmp_path / "packed", "zip", photos)).rename(tmp_path / name)
    before = archive.read_bytes()
    with pytest.raises(ValueError, match="is an input"):
        extract(images=archive, output=tmp_path / "out" / ".." / name.partition("/")[0])
    assert archive.read_bytes() == before
    with pytest.raises(FileExistsError, match="is a file"):
        extract(images=photos, output=photos / "a/0.jpg")


def test_two_jobs_with_one_cache_embed_each_image_once(photos, backbone):
    with ThreadPoolExecutor(2) as jobs:
        first, second = jobs.map(lambda _: extract(images=photos, batch_size=2), range(2))
    assert (first, backbone.seen) == (second, 15)


@pytest.mark.skipif(sys.platform != "linux", reason="imitates Linux's list of cores")
def test_under_torchrun_the_cores_are_shared_out(photos, backbone, monkeypatch):
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "4")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)))
    decoders, preprocess, both = set(), backbone.preprocess, threading.Barrier(2, timeout=30)

    def watched(image):
        if threading.get_ident() not in decoders:
            decoders.add(threading.get_ident())
            both.wait()
        return preprocess(image)

    backbone.preprocess = watched
    extract(images=photos)
    assert (len(decoders), torch.get_num_threads()) == (2, 1)


def test_cub_runs_from_its_archive(tmp_path, monkeypatch, backbone):
    names = [f"CUB_200_2011/images/{n:03}.Bird/{i}.jpg" for n in (1, 2, 3, 4, 8) for i in (0, 1)]
    root = write_images(tmp_path / "cub", [*names, "CUB_200_2011/images/.ipynb_checkpoints/0.jpg"])
    (root / "attributes.txt").touch()
    (root / "CUB_200_2011/parts").mkdir()
    archive = Path(shutil.make_archive(tmp_path / "archive", "gztar", root)).read_bytes()
    checksum = f"md5:{hashlib.md5(archive).hexdigest()}"
    images = (replace(BENCHMARKS["cub"].images[0], checksum=checksum),)
    monkeypatch.setitem(BENCHMARKS, "cub", replace(BENCHMARKS["cub"], images=images))
    with serve() as server:
        monkeypatch.setenv("BELIEFTORCH_MIRROR", server.url)
        with pytest.raises(OSError, match=r"(?s)404.*save it as .*CUB_200_2011\.tgz"):
            load("cub", "resnet18")
        server.files["/images/CUB_200_2011.tgz"] = archive
        splits = load("cub", "resnet18")
    assert splits.source == cache_dir() / "features/cub/resnet18/novel.npz"
    assert splits.base.classes == ("001.Bird", "003.Bird")
    assert splits.val.classes == ("002.Bird",)
    assert splits.novel.classes == ("004.Bird", "008.Bird")
    assert load("cub").name == "resnet18"
    assert backbone.seen == 10
    assert load("cub", "dinov2").name == "dinov2"


def test_miniimagenet_split_by_image_is_split_again_by_class(tmp_path):
    names = [f"{s}/{c}/1.jpg" for s in ("train", "validation", "test") for c in (BASE, VAL, NOVEL)]
    found = split_images(write_images(tmp_path, names), "miniimagenet")
    assert labels_of(found) == {"base": [BASE] * 3, "val": [VAL] * 3, "novel": [NOVEL] * 3}


@pytest.mark.parametrize(
    "text", ["filename,label\n{0}.jpg,{0}\n", "\ufeffLabel; Filename\r\n\r\n{0}; {0}.jpg\r\n"]
)
def test_miniimagenet_from_lists(tmp_path, text):
    for split, name in [("train", BASE), ("val", VAL), ("test", NOVEL)]:
        write_images(tmp_path, [f"images/{name}.jpg"])
        (tmp_path / f"{split}.csv").write_bytes(text.format(name).encode())
    found = split_images(tmp_path, "miniimagenet")
    assert labels_of(found) == {"base": [BASE], "val": [VAL], "novel": [NOVEL]}
    assert found["novel"][0].path == tmp_path / f"images/{NOVEL}.jpg"
    (tmp_path / "val.csv").write_text(f"filename,label\n../x.jpg,{VAL}")
    with pytest.raises(ValueError, match=r"val\.csv has the row"):
        split_images(tmp_path, "miniimagenet")


def test_own_splits_are_kept_and_a_class_may_be_called_train(tmp_path):
    split = write_images(tmp_path / "split", ["train/a/1.png", "test/b/1.png"])
    assert labels_of(split_images(split, None)) == {"base": ["a"], "novel": ["b"]}
    vehicles = write_images(tmp_path / "vehicles", ["car/1.png", "train/steam/1.png"])
    assert labels_of(split_images(vehicles, None)) == {"novel": ["car", "train"]}
    with pytest.raises(ValueError, match="'car' is not a class of CUB"):
        split_images(vehicles, "cub")


def test_the_digits_can_go_through_a_backbone():
    novel = load("digits", "resnet18").novel
    assert novel.features.shape == (1797, 6)
    assert torch.equal(novel.labels.bincount(), load().novel.labels.bincount())


def test_the_command_takes_paths_as_typed_from_where_it_started(photos, tmp_path, monkeypatch):
    photos.rename(tmp_path / "1.10")
    monkeypatch.chdir(tmp_path)
    moving = ["hydra.job.chdir=true", "hydra.run.dir=elsewhere"]
    monkeypatch.setattr(sys, "argv", ["extract", "images=1.10", "output=2024_01", *moving])
    main()
    assert len(read_features(tmp_path / "2024_01/novel.npz").labels) == 15
