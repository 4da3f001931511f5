"""`Scorer`: a saved model as a function from a frame to a frame."""

import gc
import pickle
from unittest import mock

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.datasets import load_iris

import belieftorch
from belieftorch import AttributeFusionClassifier, BEKNNClassifier, FusionClassifier, persistence
from belieftorch.batch import Scorer
from belieftorch.cli import main
from tests.backbones.tiny import write_text_model

X, Y = load_iris(as_frame=True, return_X_y=True)
TABLE = X.assign(id=[f"{i:04}" for i in range(150)]).set_axis(np.arange(150) // 2)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "iris.model"
    belieftorch.save(AttributeFusionClassifier().fit(X, Y), path)
    return path


@pytest.mark.parametrize("options", [{}, {"top": 2, "max_error": 0.1}])
def test_in_dask_the_answers_are_those_of_one_call(path, tmp_path, options):
    scorer = Scorer(path, keep=["id"], coverage=0.99, **options)
    table = dd.from_pandas(TABLE, npartitions=4)
    table = table[table["id"] >= "0050"]  # which leaves a partition empty
    answers = table.map_partitions(scorer)
    found = answers.compute()
    pd.testing.assert_frame_equal(found, scorer(table.compute()))
    assert found.dtypes.equals(answers.dtypes)

    rates = {"coverage": 0.99, "max_error": options.get("max_error")}
    expected = belieftorch.load(path).assess(TABLE[50:], **rates)
    assert found.index.equals(TABLE.index[50:])
    assert found["id"].tolist() == TABLE["id"][50:].tolist()
    assert found["prediction"].tolist() == expected.prediction.tolist()
    assert found["set"].tolist() == expected.to_frame()["set"].tolist()
    np.testing.assert_allclose(found.filter(regex="^p_").max(axis=1), expected.probabilities.max(1))
    answers.to_parquet(tmp_path)
    assert pd.read_parquet(tmp_path)["set"].tolist() == found["set"].tolist()


def test_copies_share_one_model_and_never_take_another(path, tmp_path):
    own = tmp_path / "m"
    own.write_bytes(path.read_bytes())
    scorer, late = Scorer(own), Scorer(own)
    with mock.patch.object(persistence, "load", wraps=persistence.load) as load:
        for _ in range(3):
            pickle.loads(pickle.dumps(scorer))(TABLE)
    assert load.call_count == 1
    assert len(pickle.dumps(scorer)) < 1000
    belieftorch.save(AttributeFusionClassifier().fit(X[::2], Y[::2]), own)
    with pytest.raises(ValueError, match="no longer the model"):
        late(TABLE)


@pytest.mark.parametrize(
    ("model", "rows"),
    [
        (BEKNNClassifier(), X.to_numpy()),
        (FusionClassifier({"sepal": [0, 1], "petal": [2, 3]}), X),
    ],
)
def test_the_types_do_not_depend_on_the_rows(model, rows, tmp_path):
    belieftorch.save(model.fit(rows[::3], Y[::3]), tmp_path / "m")
    scorer = Scorer(tmp_path / "m", keep="id")
    found = scorer(TABLE)
    assert found["prediction"].tolist() == model.predict(rows).tolist()
    assert ("says_petal" in found) == isinstance(model, FusionClassifier)
    for other in TABLE[:0], TABLE.astype(dict.fromkeys(X, "float32")):
        assert scorer(other).dtypes.equals(found.dtypes)


@pytest.mark.parametrize(
    "model", [AttributeFusionClassifier(), AttributeFusionClassifier(tune=True), BEKNNClassifier()]
)
def test_a_call_leaves_no_tensor_for_the_garbage_collector(model, tmp_path):
    """Memory would grow with the rows between two collections."""
    belieftorch.save(model.fit(X[::10], Y[::10]), tmp_path / "m")
    scorer = Scorer(tmp_path / "m")
    scorer(TABLE)
    gc.collect(1)
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        scorer(TABLE)
        gc.collect(1)
        assert not [found for found in gc.garbage if isinstance(found, torch.Tensor)]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()


def test_columns_that_cannot_be_kept(path):
    with pytest.raises(ValueError, match="no column 'name'"):
        Scorer(path, keep=["name"])(TABLE)
    with pytest.raises(ValueError, match="own column 'set'"):
        Scorer(path, keep=["set"])(TABLE.assign(set=1))


def test_sentences_get_the_commands_answers(tmp_path, monkeypatch):
    pytest.importorskip("transformers")
    monkeypatch.chdir(tmp_path)
    asked = ["my card is lost", "lost card", "my card", "the rate", "rate today", "what rate"]
    pd.DataFrame({"asked": asked, "y": ["card"] * 3 + ["rate"] * 3}).to_csv("t.csv", index=False)
    assert not main(
        ["fit", "t.csv", "--backbone", str(write_text_model(tmp_path / "b")), "-o", "m"]
    )
    new = pd.DataFrame({"id": [1, 2, 3, 4], "asked": [None, "lost card", "", "what rate"], "n": 0})
    (tmp_path / "parts").mkdir()
    new[:1].to_parquet("parts/a.parquet")
    new[1:].to_parquet("parts/b.parquet")
    assert not main(["predict", "m", "parts", "--keep", "id", "--max-error=0.5", "-o", "scored"])

    scorer = Scorer("m", keep=["id"], max_error=0.5, lists=True)
    with pytest.warns(UserWarning, match="no answer|max_error"):
        found, blank = scorer(new), scorer(new[:1])
    assert found["prediction"].fillna("").tolist() == ["", "card", "", "rate"]
    assert found["accepted"].tolist()[::2] == [False, False]
    assert found["novel"].tolist()[::2] == [True, True]
    pd.testing.assert_frame_equal(blank, found[:1])
    written = pd.read_parquet("scored", dtype_backend="pyarrow").astype(found.dtypes)
    pd.testing.assert_frame_equal(written, found, atol=1e-5)
    with pytest.raises(ValueError, match="text="):
        scorer(new.rename(columns={"asked": "body"}))
    with pytest.raises(ValueError, match="text="):
        scorer(new[["id"]].assign(status="lost"))
