"""Benchmark tables: from disk, else from scikit-learn, else downloaded into the cache."""

import hashlib
import zipfile
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn import datasets

from belieftorch.io import locations
from belieftorch.io.atomic import atomic_path
from belieftorch.io.download import download, mirrored

UCI = "https://archive.ics.uci.edu/ml/machine-learning-databases"
OPENML = "https://www.openml.org/data/get_csv"


class Remote(NamedTuple):
    """A published file with the label last, and the shape that a sound copy of it has."""

    url: str
    attributes: int
    class_sizes: tuple[int, ...]
    separator: str = ","
    header: bool = False
    member: str | None = None


REMOTE = {
    "haberman": Remote(f"{UCI}/haberman/haberman.data", 3, (225, 81)),
    "sonar": Remote(f"{UCI}/undocumented/connectionist-bench/sonar/sonar.all-data", 60, (111, 97)),
    "seeds": Remote(f"{UCI}/00236/seeds_dataset.txt", 7, (70, 70, 70), separator=r"\s+"),
    "htru2": Remote(f"{UCI}/00372/HTRU2.zip", 8, (16259, 1639), member="HTRU_2.csv"),
    # OpenML's data sets 1489 and 30. UCI has no Phoneme, and packs Page Blocks as a .Z file.
    "phoneme": Remote(f"{OPENML}/1592281/php8Mz7BG", 5, (3818, 1586), header=True),
    "pageblocks": Remote(
        f"{OPENML}/30/dataset_30_page-blocks.arff", 10, (4913, 329, 28, 88, 115), header=True
    ),
}
BUNDLED = {"iris": datasets.load_iris, "wine": datasets.load_wine}


@dataclass(frozen=True, eq=False)
class Table:
    """A labelled table.

    Attributes:
        name: The name that it was loaded by.
        frame: ``(N, D)`` attributes. A column holds float64 or text; a missing value is NaN.
        labels: ``(N,)`` int64 in ``0..C-1``.
        classes: The C labels as they are written, sorted.
    """

    name: str
    frame: pd.DataFrame
    labels: np.ndarray
    classes: tuple[str, ...]

    @property
    def features(self) -> np.ndarray:
        """The attributes as a float64 array, for a table of numbers with none missing."""
        for column, values in self.frame.items():
            if values.dtype != np.float64 or not np.isfinite(values).all():
                raise ValueError(
                    f"The column {column!r} of the table {self.name!r} has text, missing or "
                    "infinite values, where only numbers will do."
                )
        return np.array(self.frame, dtype=np.float64, order="C")

    @property
    def digest(self) -> str:
        """A hash of the values and labels."""
        rows = pd.util.hash_pandas_object(self.frame, index=False).to_numpy()
        return hashlib.sha256(rows.tobytes() + self.labels.tobytes()).hexdigest()

    def first_classes(self, count: int | None) -> "Table":
        """The rows of the first ``count`` classes, or of all."""
        classes = self.classes[:count]
        keep = self.labels < len(classes)
        return Table(self.name, self.frame[keep], self.labels[keep], classes)


def load_table(name: str) -> Table:
    """Load ``tables/<name>.csv`` from ``$BELIEFTORCH_DATA`` or the cache, or fetch it.

    The file is comma-separated, with a header, the labels in a column named ``class`` and an empty
    cell for a missing value. Iris, Wine and the sets in ``REMOTE`` need no such file.
    """
    relative = f"tables/{name}.csv"
    path = locations.find_data(relative)
    if path is None and name in BUNDLED:
        bunch = BUNDLED[name](as_frame=True)
        classes = tuple(map(str, bunch.target_names))
        return Table(name, bunch.data, np.array(bunch.target, dtype=np.int64), classes)
    if path is None:
        if name not in REMOTE:
            raise FileNotFoundError(
                f"There is no table {name!r}. Save it as {relative} under $BELIEFTORCH_DATA, or "
                f"use one of {', '.join(sorted([*BUNDLED, *REMOTE]))}."
            )
        path = locations.cache_dir() / relative
        if mirror := mirrored(relative):
            download(mirror, path, validate=lambda file: _check(REMOTE[name], pd.read_csv(file)))
        else:
            _fetch(REMOTE[name], path)
    return _read(name, path)


def _read(name: str, path: Path) -> Table:
    layout = (
        f"{path} must be comma-separated UTF-8, with a header and a label for every row in a "
        "column named class."
    )
    try:
        frame = pd.read_csv(path, dtype={"class": str})
    except ValueError as error:
        raise ValueError(f"{layout} {error}") from error
    if "class" not in frame or frame.empty or frame["class"].isna().any():
        raise ValueError(layout)
    classes, labels = np.unique(frame.pop("class").to_numpy(dtype=str), return_inverse=True)
    frame = frame.astype(dict.fromkeys(frame.select_dtypes("number"), np.float64))
    return Table(name, frame, labels.astype(np.int64), tuple(classes.tolist()))


def _fetch(remote: Remote, path: Path) -> None:
    """Download a table, check it, and only then save it as ``path``."""
    with TemporaryDirectory() as folder:
        raw = Path(folder) / "table"
        try:
            download(remote.url, raw)
            frame = _parse(remote, raw)
        except (OSError, ValueError, KeyError, zipfile.BadZipFile) as error:
            raise OSError(
                f"Could not get the table {path.stem} from {remote.url}: {error}\nTry again, or "
                f"save it by hand as {path}, with a header and the labels in a column named class."
            ) from error
    with atomic_path(path) as temporary:
        frame.to_csv(temporary, index=False)


def _parse(remote: Remote, raw: Path) -> pd.DataFrame:
    options = {"sep": remote.separator, "header": 0 if remote.header else None, "dtype": str}
    if remote.member:
        with zipfile.ZipFile(raw) as archive, archive.open(remote.member) as file:
            frame = pd.read_csv(file, **options)
    else:
        frame = pd.read_csv(raw, **options)
    _check(remote, frame)
    names = [*(f"attribute_{i + 1}" for i in range(remote.attributes)), "class"]
    return frame.set_axis(names, axis=1)


def _check(remote: Remote, frame: pd.DataFrame) -> None:
    """Refuse a table that does not have the published shape, with its labels last."""
    sizes = frame.iloc[:, -1].value_counts()
    if frame.shape[1] != remote.attributes + 1 or sorted(sizes) != sorted(remote.class_sizes):
        raise ValueError(
            f"it should have {remote.attributes} attributes and classes of {remote.class_sizes} "
            f"rows, but has {frame.shape[1] - 1} attributes, {len(frame)} rows and "
            f"{len(sizes)} classes."
        )
    if not np.isfinite(frame.iloc[:, :-1].to_numpy(dtype=np.float64)).all():
        raise ValueError("some of its values are missing.")
