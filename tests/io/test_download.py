import hashlib
import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from belieftorch.io import download as downloads
from belieftorch.io.atomic import atomic_path
from belieftorch.io.download import DownloadError, download
from belieftorch.io.locations import cache_dir, find_data
from tests.server import kept, serve

# Long enough to be cut off after the 512 kB that gdown writes at a time.
BODY = b"x" + random.Random(0).randbytes(700_000)
MD5 = f"md5:{hashlib.md5(BODY).hexdigest()}"


@pytest.fixture
def server():
    with serve() as server:
        server.files["/a"] = BODY
        yield server


@pytest.mark.parametrize("checksum", [None, MD5, hashlib.sha256(BODY).hexdigest()])
def test_a_file_is_fetched_once(server, tmp_path, checksum):
    for _ in range(2):
        assert download(f"{server.url}/a", tmp_path / "new/a", checksum).read_bytes() == BODY
    assert len(server.requests) == 1


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        (404, "answered 404"),
        (503, "answered 503"),
        (b"<!DOCTYPE html><p>Quota exceeded", "HTML page"),
        (b"", "empty"),
        (b"other bytes", "checksum"),
    ],
)
def test_a_bad_reply_leaves_nothing(server, tmp_path, reply, message):
    server.files["/a"] = reply
    with pytest.raises(DownloadError, match=message):
        download(f"{server.url}/a", tmp_path / "a", MD5)
    assert kept(tmp_path) == []
    assert not list(tmp_path.glob("*.part"))


@pytest.mark.parametrize("ranges", [True, False])
def test_a_cut_off_download_continues(server, tmp_path, ranges):
    server.cut["/a"], server.ranges = 600_000, ranges
    with pytest.raises(DownloadError, match="cut off"):
        download(f"{server.url}/a", tmp_path / "a", MD5)
    assert not (tmp_path / "a").exists()
    assert download(f"{server.url}/a", tmp_path / "a", MD5).read_bytes() == BODY
    assert int(server.requests[2][1][6:-1]) > 500_000
    assert {path.name for path in tmp_path.iterdir()} <= {"a", ".a.lock"}


@pytest.mark.parametrize(("tags", "changed"), [(True, False), (True, True), (False, True)])
def test_a_download_that_nothing_checks_starts_again(server, tmp_path, tags, changed):
    server.cut["/a"], server.tags = 600_000, tags
    with pytest.raises(DownloadError, match="cut off"):
        download(f"{server.url}/a", tmp_path / "a")
    server.files["/a"] = b"y" + BODY[1:] if changed else BODY
    assert download(f"{server.url}/a", tmp_path / "a").read_bytes() == server.files["/a"]
    assert not any(start for _, start in server.requests)
    assert not list(tmp_path.glob("*.part"))


def test_a_git_blob_id_is_a_checksum(server, tmp_path):
    server.files["/a"] = b"hello\n"
    blob = "git:ce013625030ba8dba906f756967f9e9ca394464a"  # From `git hash-object`.
    assert download(f"{server.url}/a", tmp_path / "a", blob).is_file()


def test_a_silent_server_is_given_up_on(server, tmp_path, monkeypatch):
    monkeypatch.setattr(downloads, "TIMEOUT", (4, 0.05))
    server.answering.clear()
    with pytest.raises(DownloadError, match="stopped answering"):
        download(f"{server.url}/a", tmp_path / "a")


def test_of_two_downloads_one_waits_for_the_other(server, tmp_path, capsys):
    server.answering.clear()
    said, limit = "", time.monotonic() + 10
    with ThreadPoolExecutor(2) as jobs:
        both = [jobs.submit(download, f"{server.url}/a", tmp_path / "a") for _ in range(2)]
        while "Waiting for another process" not in said and time.monotonic() < limit:
            time.sleep(0.02)
            said += capsys.readouterr().err
        server.answering.set()
    assert [job.result().read_bytes() for job in both] == [BODY] * 2
    assert len(server.requests) == 1


def test_a_failed_write_keeps_the_old_file(tmp_path):
    def write():
        with atomic_path(tmp_path / "a.txt") as temporary:
            temporary.write_text("new")
            raise KeyboardInterrupt

    (tmp_path / "a.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_write_keeps_links_and_permissions(tmp_path):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to("real")
    with atomic_path(tmp_path / "link") as temporary:
        temporary.write_text("new")
    assert (tmp_path / "real").read_text() == "new"
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600


def test_the_data_folder_comes_before_the_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("BELIEFTORCH_DATA", str(tmp_path))
    assert find_data("a") is None
    (cache_dir() / "a").touch()
    assert find_data("a") == cache_dir() / "a"
    (tmp_path / "a").touch()
    assert find_data("a") == tmp_path / "a"
