import threading
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pytest

from belieftorch.io import locations
from benchmarks.paper import data
from benchmarks.paper.data import REMOTE, load_table
from tests.server import serve


@pytest.fixture
def publish(tables, tmp_path, monkeypatch):
    """Serves the given text on loopback, in place of a set's published file."""
    monkeypatch.delenv("BELIEFTORCH_MIRROR")
    site = tmp_path / "site"
    site.mkdir()
    handler = partial(SimpleHTTPRequestHandler, directory=site)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()

        def publish(name, text, *, packed=True):
            remote = REMOTE[name]._replace(url=f"http://127.0.0.1:{server.server_port}/{name}")
            monkeypatch.setitem(data.REMOTE, name, remote)
            if remote.member and packed:
                with zipfile.ZipFile(site / name, "w") as archive:
                    archive.writestr("Readme.txt", "About the data")
                    archive.writestr(remote.member, text)
            elif text is not None:
                (site / name).write_bytes(text.encode())
            return site / name

        yield publish
        server.shutdown()


def imitation(name):
    """Random values and labels, and their text in the layout of the published file."""
    remote = REMOTE[name]
    labels = np.repeat(np.arange(len(remote.class_sizes)), remote.class_sizes)
    values = np.random.default_rng(0).normal(size=(len(labels), remote.attributes)).round(3)
    rows = [[*map(str, row), "MNOPQ"[c]] for row, c in zip(values.tolist(), labels, strict=True)]
    if remote.header:
        rows.insert(0, [*(f'"V{i}"' for i in range(remote.attributes)), '"Class"'])
    separator, newline = {"seeds": ("\t\t", "\n"), "htru2": (",", "\r")}.get(name, (",", "\n"))
    return values, labels, newline.join(map(separator.join, rows))


@pytest.mark.parametrize("name", REMOTE)
def test_a_download_is_read_and_then_cached(name, publish):
    values, labels, text = imitation(name)
    served = publish(name, text)
    first = load_table(name)
    np.testing.assert_array_equal(first.features, values)
    np.testing.assert_array_equal(first.labels, labels)
    served.unlink()
    assert load_table(name).digest == first.digest


@pytest.mark.parametrize(
    ("name", "file"), [("seeds", "seeds_dataset.txt"), ("htru2", "HTRU_2.csv")]
)
def test_the_published_files_read_like_the_clean_tables(name, file, data_dir, publish):
    publish(name, (data_dir / "raw" / file).read_bytes().decode())
    clean = np.loadtxt(data_dir / "tables" / f"{name}.csv", delimiter=",", skiprows=1)
    table = load_table(name)
    np.testing.assert_array_equal(table.features, clean[:, :-1])
    np.testing.assert_array_equal(np.array(table.classes, float)[table.labels], clean[:, -1])


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("haberman", lambda text: None),
        ("haberman", lambda text: ""),
        ("haberman", lambda text: "<!DOCTYPE html><html>Moved</html>"),
        ("haberman", lambda text: text[: len(text) // 2]),
        ("haberman", lambda text: "?" + text[text.index(",") :]),
        ("haberman", lambda text: text[text.index(",") :]),
        ("htru2", lambda text: "not an archive"),
    ],
)
def test_a_bad_download_is_explained_and_not_kept(name, spoil, publish):
    text = imitation(name)[2]
    publish(name, spoil(text), packed=False)
    with pytest.raises(OSError, match=rf"(?s){name} from http://127.*save it by hand"):
        load_table(name)
    assert not [path for path in locations.cache_dir().rglob("*") if path.is_file()]
    publish(name, text)
    assert len(load_table(name).labels) == sum(REMOTE[name].class_sizes)


@pytest.mark.parametrize(
    ("name", "file"), [("seeds", "seeds_dataset.txt"), ("htru2", "HTRU_2.csv")]
)
def test_the_published_files_are_read_whole(name, file, data_dir, publish):
    publish(name, (data_dir / "raw" / file).read_bytes().decode())
    expected = pd.read_csv(data_dir / "tables" / f"{name}.csv").drop(columns="class")
    assert np.allclose(np.sort(load_table(name).features, 0), np.sort(expected, 0))


def test_a_mirror_replaces_the_published_address(tables, monkeypatch):
    monkeypatch.setitem(data.REMOTE, "haberman", REMOTE["haberman"])
    with serve() as mirror:
        monkeypatch.setenv("BELIEFTORCH_MIRROR", mirror.url)
        mirror.files["/tables/haberman.csv"] = b"a,b,c,class\n1,2,3,x\n"
        with pytest.raises(OSError, match="should have 3 attributes and classes of"):
            load_table("haberman")
        mirror.files["/tables/haberman.csv"] += b"1,2,3,x\n" * 224 + b"4,5,6,y\n" * 81
        assert load_table("haberman").features.shape == (306, 3)


def test_a_file_comes_before_the_bundled_set(tables):
    assert load_table("iris").features.shape == (150, 4)
    (tables / "iris.csv").write_text("a,class\n1,x\n2,y\n")
    assert load_table("iris").features.tolist() == [[1], [2]]


def test_text_and_missing_values_are_kept_and_refused_as_numbers(tables):
    (tables / "birds.csv").write_text("mass,island,class\n3,Dream,01\n4,,1\n")
    table = load_table("birds")
    assert table.classes == ("01", "1")
    assert table.frame["mass"].dtype == np.float64
    assert table.frame["island"].isna().tolist() == [False, True]
    with pytest.raises(ValueError, match="'island' of the table 'birds'"):
        _ = table.features


@pytest.mark.parametrize("text", ["", "a;class\n1;x\n", "a,class\n", "a,class\n1,\n"])
def test_a_file_in_another_layout_is_named(text, tables):
    (tables / "odd.csv").write_text(text)
    with pytest.raises(ValueError, match=r"odd\.csv must be comma-separated"):
        load_table("odd")


def test_an_unknown_name_says_where_to_put_the_table(tables):
    with pytest.raises(FileNotFoundError, match=r"tables/nothing\.csv"):
        load_table("nothing")


def test_the_expected_shapes_are_those_of_the_real_tables(data_dir):
    for name, remote in REMOTE.items():
        table = load_table(name)
        assert table.features.shape[1] == remote.attributes
        assert tuple(np.bincount(table.labels)) == remote.class_sizes
    assert len(load_table("pageblocks").first_classes(4).labels) == 5358
