import errno
import os
import signal
from pathlib import Path

import numpy as np
import pytest

from belieftorch.io.atomic import atomic_folder, atomic_path, check_output


def test_the_content_is_on_disk_before_it_takes_the_name(tmp_path, monkeypatch):
    path, synced = tmp_path / "file", []
    monkeypatch.setattr(
        os, "fsync", lambda fd: synced.append((os.fstat(fd).st_size, path.exists()))
    )
    with atomic_path(path) as temporary:
        temporary.write_text("abc")
    assert synced == [(3, False)]


def test_a_failed_write_names_the_path_that_was_asked_for(tmp_path):
    path = tmp_path / "out"
    # The inner block stands for a writer that is itself atomic.
    with (
        pytest.raises(OSError, match="space") as full,
        atomic_path(path) as outer,
        atomic_path(outer),
    ):
        raise OSError(errno.ENOSPC, "No space left on device")
    assert (full.value.filename, full.value.errno) == (str(path), errno.ENOSPC)
    with pytest.raises(FileNotFoundError) as absent, atomic_folder(path) as staging:
        (staging / "a" / "b").write_text("")
    assert absent.value.filename == str(path / "a" / "b")
    with pytest.raises(FileNotFoundError, match="input"), atomic_path(path):
        (tmp_path / "input").read_text()
    assert not list(tmp_path.iterdir())


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "X.npy", "y.npy":
        np.save(name, np.zeros(2))
    for folder in "photos", "elsewhere":
        Path(folder).mkdir()
    for name in "x.csv", "y.csv", "photos/a.png", "photos/old.csv", "elsewhere/b.png":
        (tmp_path / name).write_text("1")
    Path("soft.csv").symlink_to("x.csv")
    os.link("x.csv", "hard.csv")
    Path("photos/linked").symlink_to("../elsewhere")
    Path("photos/loop").symlink_to(".")
    Path("photos/broken.png").symlink_to("gone")
    return None, "resnet18", "x.csv", "X.npy", "photos"


def is_png(file):
    return file.suffix == ".png"


@pytest.mark.parametrize(
    "output",
    ["x.csv", "no/../x.csv", "soft.csv", "hard.csv", "y.npy", "photos/a.png", "elsewhere/b.png"],
)
def test_an_input_is_refused_as_output_under_any_name(inputs, output):
    with pytest.raises(ValueError, match=r"is an input.* output= another"):
        check_output(output, *inputs, option="output=", reads=is_png)


@pytest.mark.parametrize("output", ["y.csv", "new.csv", "photos/new.png", "photos/old.csv"])
def test_a_file_that_is_not_read_may_be_written(inputs, output):
    assert check_output(output, *inputs, reads=is_png) is None


def test_a_folder_stands_for_all_of_its_files_by_default(inputs):
    with pytest.raises(ValueError, match="is an input"):
        check_output("photos/old.csv", *inputs)


@pytest.mark.parametrize("write", [atomic_path, atomic_folder])
def test_a_terminated_write_leaves_nothing(tmp_path, write):
    def terminated():
        with write(tmp_path / "out"):
            assert callable(signal.getsignal(signal.SIGTERM))  # Else the tests would end here.
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(SystemExit, match="143"):
        terminated()
    assert not [*tmp_path.iterdir()]
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
