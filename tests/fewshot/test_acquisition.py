"""Each step by which features arrive, against loopback servers."""

import hashlib
import pickle
import shutil
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
import requests

from belieftorch.io import cache_dir, read_image, write_features
from fewshot import extraction
from fewshot.datasets import load
from fewshot.published import BENCHMARKS
from fewshot.s2m2 import DRIVE_FOLDER
from tests.backbones.tiny import tiny_backbone, write_images
from tests.io.writers import s2m2_bytes
from tests.server import kept, serve

# Wide enough for a file to pass the 512 kB that gdown writes at a time.
X = np.random.default_rng(0).normal(size=(100, 2000)).astype(np.float32)
Y = np.arange(100) // 2
PAPER = {"base_features.plk": s2m2_bytes(X, Y + 50), "novel_features.plk": s2m2_bytes(X, Y)}
COPY = s2m2_bytes(X + 1, Y)
BIRDS = [f"{n:03}.Bird/{i}.jpg" for n in (1, 2, 4, 8) for i in (0, 1)]


@pytest.fixture(autouse=True)
def data(monkeypatch, tmp_path):
    monkeypatch.setattr(extraction, "load_backbone", lambda *_, **__: tiny_backbone())
    monkeypatch.setenv("BELIEFTORCH_DATA", str(tmp_path / "data"))
    return tmp_path / "data"


def drive_page(server, folder, tree, title="shared"):
    """Serve ``tree`` in the form of Drive's folder view, and return where each file is."""
    links, where = [], {}
    for name, content in tree.items():
        key = f"{folder}-{name.replace('.', '_')}"
        if isinstance(content, dict):
            links.append(f'<a href="https://drive.google.com/drive/folders/{key}">{name}</a>')
            where |= {f"{name}/{k}": v for k, v in drive_page(server, key, content, name).items()}
        else:
            links.append(f'<a href="https://drive.google.com/file/d/{key}/view">{name}</a>')
            where[name] = f"/uc?id={key}"
            server.files[where[name]] = content
    page = f"<html><title>{title}</title>{''.join(links)}</html>"
    server.files[f"/embeddedfolderview?id={folder}"] = page.encode()
    return where


@pytest.fixture(params=["origins", "mirror"])
def remote(request, monkeypatch, tmp_path):
    """One server with all of CUB's downloads, at ``base``, ``novel``, ``copy`` and ``images``."""
    root = write_images(tmp_path / "cub", [f"CUB_200_2011/images/{name}" for name in BIRDS])
    archive = Path(shutil.make_archive(tmp_path / "archive", "gztar", root)).read_bytes()
    blob = hashlib.sha1(b"blob %d\0" % len(COPY) + COPY).hexdigest()
    cub = BENCHMARKS["cub"]
    images = replace(cub.images[0], checksum=f"md5:{hashlib.md5(archive).hexdigest()}")
    copy = replace(cub.second_copy, checksum=f"git:{blob}")
    monkeypatch.setitem(BENCHMARKS, "cub", replace(cub, images=(images,), second_copy=copy))
    with serve() as server:
        if request.param == "mirror":
            monkeypatch.setenv("BELIEFTORCH_MIRROR", server.url)
            server.base, server.novel = (f"/features/cub/s2m2/{name}" for name in PAPER)
            server.files |= dict(zip((server.base, server.novel), PAPER.values(), strict=True))
            server.copy = "/features/cub/s2m2-novel/novel_features.plk"
            server.images = "/images/CUB_200_2011.tgz"
        else:
            send = requests.Session.send

            def to_loopback(session, prepared, **options):
                local = prepared.copy()
                local.url = server.url + prepared.path_url
                return send(session, local, **options | {"proxies": {}})

            monkeypatch.setattr(requests.Session, "send", to_loopback)
            monkeypatch.delenv("BELIEFTORCH_MIRROR")
            tree = {
                "miniImagenet": dict.fromkeys(PAPER, b"other data"),
                "CUB": {"WideResNet28_10_S2M2_R": {"470.tar": b"weights", "last": PAPER}},
            }
            where = drive_page(server, DRIVE_FOLDER, tree)
            server.base, server.novel = (
                where[f"CUB/WideResNet28_10_S2M2_R/last/{n}"] for n in PAPER
            )
            server.copy = urlsplit(copy.url).path
            server.images = f"{urlsplit(images.url).path}?download=1"
        server.files |= {server.copy: COPY, server.images: archive}
        yield server


def fetched(server):
    return list(dict.fromkeys(path for path, _ in server.requests if "folderview" not in path))


def failure_lines(capsys):
    return [line for line in capsys.readouterr().err.splitlines() if " failed. " in line]


def test_features_on_disk_come_first_and_then_images_on_disk(remote, data):
    write_images(data / "images/cub", BIRDS)
    write_features(data / "features/cub/conv4/novel.npz", X, Y)
    splits = load("cub")
    assert (splits.name, splits.origin, splits.note) == ("conv4", "found on disk", None)
    shutil.rmtree(data / "features")
    splits = load("cub")
    assert (splits.name, splits.novel.classes) == ("resnet18", ("004.Bird", "008.Bird"))
    assert splits.origin == f"extracted from the images in {data / 'images/cub'}"
    assert "ImageNet" in splits.note
    assert "ImageNet" in load(features=splits.source).note
    assert not remote.requests


def test_images_that_cannot_be_embedded_give_way_to_the_download(remote, data, capsys):
    write_images(data / "images/cub", ["sparrow/0.jpg"])
    splits = load("cub")
    assert splits.name == "s2m2"
    (line,) = failure_lines(capsys)
    assert splits.failures == (line,)
    assert "'sparrow' is not a class of CUB" in line


def test_only_the_feature_files_are_downloaded_and_only_once(remote):
    for origin in ("downloaded from", "found on disk"):
        splits = load("cub")
        assert (splits.name, splits.note, splits.base.classes[0]) == ("s2m2", None, 50)
        assert splits.origin.startswith(origin)
        assert np.array_equal(splits.novel.features, X)
        assert fetched(remote) == [remote.base, remote.novel] * (origin != "found on disk")
        remote.requests.clear()


@pytest.mark.parametrize("features", ["auto", "s2m2"])
def test_the_second_copy_follows_drive(remote, features, capsys):
    remote.files[remote.novel] = 500
    for _ in range(2):
        splits = load("cub", features)
        assert (splits.name, splits.base) == ("s2m2-novel", None)
        assert np.array_equal(splits.novel.features, X + 1)
    assert len(failure_lines(capsys)) == 1


def test_the_images_come_last_and_never_stand_in_for_s2m2(remote, capsys):
    remote.files |= {remote.base: 404, remote.copy: PAPER["novel_features.plk"]}
    with pytest.raises(OSError, match=r"(?s)Drive.*checksum.*in a browser.*features=resnet18"):
        load("cub", "s2m2")
    assert remote.images not in fetched(remote)
    capsys.readouterr()
    splits = load("cub")
    assert (splits.name, splits.val.classes) == ("resnet18", ("002.Bird",))
    assert splits.origin == "extracted from the downloaded images of cub"
    drive, copy = failure_lines(capsys)
    assert "Drive" in drive
    assert "checksum" in copy
    with pytest.raises(OSError, match="no s2m2 features"):
        load("cub", "s2m2")


def test_when_all_fails_each_cause_and_the_cures_are_given(remote):
    remote.files.clear()
    with pytest.raises(OSError, match="no features of cub") as caught:
        load("cub")
    lines = str(caught.value).splitlines()
    assert ["404" in line for line in lines[1:4]] == [True] * 3
    assert str(cache_dir() / "images/CUB_200_2011.tgz") in lines[3]
    assert kept(cache_dir()) == []


@pytest.mark.parametrize("fault", ["cut", "cut, no ranges", "silent cut", "page", "error"])
def test_a_failed_file_is_not_kept_and_is_all_that_the_next_run_fetches(remote, fault):
    del remote.files[remote.copy]
    if "cut" in fault:
        remote.cut[remote.novel], remote.lengths = 600_000, fault != "silent cut"
    else:
        page = b'<html><p class="uc-error-subcaption">Too many users</p></html>'
        remote.files[remote.novel] = page if fault == "page" else 500
    with pytest.raises(OSError, match=r"(?s)novel_features\.plk.*in a browser"):
        load("cub", "s2m2")
    assert kept(cache_dir()) == ["base_features.plk"]
    remote.files[remote.novel] = PAPER["novel_features.plk"]
    remote.ranges = fault != "cut, no ranges"
    remote.requests.clear()
    assert np.array_equal(load("cub", "s2m2").novel.features, X)
    assert fetched(remote) == [remote.novel]
    assert any(start for _, start in remote.requests) == fault.startswith("cut")


@pytest.mark.parametrize("remote", ["origins"], indirect=True)
def test_an_empty_drive_folder_is_reported(remote):
    drive_page(remote, DRIVE_FOLDER, {})
    assert "lists 0 files" in load("cub").failures[0]


PIXELS = np.random.default_rng(0).integers(256, size=(3, 84, 84, 3), dtype=np.uint8)
CLASSES = {"train": "n01532829", "validation": "n01855672", "test": "n01930112"}


def publish_miniimagenet(server, classes):
    for split, name in classes.items():
        content = {"image_data": PIXELS, "class_dict": {name: [2, 0]}}
        server.files[f"/images/mini-imagenet-cache-{split}.pkl"] = pickle.dumps(content, 2)


@pytest.mark.parametrize("remote", ["mirror"], indirect=True)
def test_miniimagenet_is_downloaded_only_with_consent(remote):
    publish_miniimagenet(remote, CLASSES)
    for features in ("auto", "resnet18"):
        with pytest.raises(OSError, match="accept_imagenet_terms=true"):
            load("miniimagenet", features)
    with pytest.raises(ValueError, match="true or false, not 'no'"):
        load("miniimagenet", accept_imagenet_terms="no")
    assert not [path for path in fetched(remote) if "images" in path]
    splits = load("miniimagenet", accept_imagenet_terms=True)
    assert [s.classes for s in (splits.base, splits.val, splits.novel)] == [*zip(CLASSES.values())]
    saved = sorted((cache_dir() / "images/miniimagenet" / CLASSES["test"]).iterdir())
    assert np.array_equal([read_image(path) for path in saved], PIXELS[[2, 0]])


@pytest.mark.parametrize("remote", ["mirror"], indirect=True)
def test_a_pickle_of_other_classes_is_not_kept(remote):
    publish_miniimagenet(remote, {"train": "sparrow"})
    with pytest.raises(OSError, match="'sparrow' is not a class of miniImageNet"):
        load("miniimagenet", "resnet18", accept_imagenet_terms=True)
    assert kept(cache_dir()) == []
