import io
import shutil
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pytest
from sklearn.datasets import load_iris

from belieftorch.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def table(self):
        assert self.status == 0, self.err
        return pd.read_csv(io.StringIO(self.out), dtype={"prediction": str})

    @property
    def error(self):
        """The one message of a failure."""
        assert self.status != 0
        (message,) = (line for line in self.err.splitlines() if "belieftorch: error: " in line)
        assert self.err.endswith(message + "\n")
        return message


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Run the command in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*args):
        try:
            status = main([str(arg) for arg in args])
        except SystemExit as stop:
            status = stop.code
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def iris():
    data = load_iris()
    frame = pd.DataFrame(data.data, columns=["sepal_l", "sepal_w", "petal_l", "petal_w"])
    return frame.assign(species=data.target_names[data.target])


@pytest.fixture(scope="session")
def iris_csv(iris, tmp_path_factory):
    path = tmp_path_factory.mktemp("iris") / "iris.csv"
    iris.to_csv(path, index=False)
    return path


@pytest.fixture(scope="session")
def iris_model(iris_csv):
    path = iris_csv.with_name("iris.model")
    assert main(["fit", str(iris_csv), "-o", str(path), "-q"]) == 0
    return path


@pytest.fixture
def tickets(cli, iris, iris_model):
    """Rows with an identifier, which are also in six files under parts/. Their model is m."""
    table = iris.assign(ticket=[f"{i:05}" for i in range(len(iris))])
    shutil.copy(iris_model, "m")
    Path("parts").mkdir()
    table[:25].to_csv("parts/0.csv", index=False)
    for i in range(1, 6):
        table[25 * i : 25 * i + 25].to_parquet(f"parts/{i}.parquet")
    return table
