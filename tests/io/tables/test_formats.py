"""Iris as Orange, R, libsvm and MATLAB save it reads as the CSV does."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import savemat
from sklearn.datasets import dump_svmlight_file, load_iris

from belieftorch.io.tables import read_chunks, read_table

X, Y = load_iris(return_X_y=True)
SPECIES = np.array(["setosa", "versicolor", "virginica"])[Y]
FRAME = pd.DataFrame(X, columns=["sepal l", "sepal w", "petal l", "petal w"]).assign(iris=SPECIES)


def orange(types, roles, frame=FRAME, separator="\t"):
    head = (separator.join(row) + "\n" for row in (frame.columns, types, roles))
    return "".join(head) + frame.to_csv(sep=separator, header=False, index=False)


def r_table(frame=FRAME, names=None, **options):
    names = [str(i + 1) for i in range(len(frame))] if names is None else names
    options = {"sep": " ", "quoting": 2} | options
    return frame.set_axis(names).to_csv(index_label=False, **options)


def libsvm(features=X, **options):
    dump_svmlight_file(features, Y, buffer := io.BytesIO(), **options)
    return buffer.getvalue().decode()


def mat(**variables):
    savemat(buffer := io.BytesIO(), variables, do_compression=True)
    return buffer.getvalue()


def npz(**arrays):
    np.savez(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


def cell(*views):
    cells = np.empty((1, len(views)), object)
    for i, view in enumerate(views):
        cells[0, i] = view
    return cells


EXTRA = FRAME.assign(note="a b", site=Y, weight=0.5)[
    ["iris", "note", *FRAME.columns[:4], "site", "weight"]
]
SAVED = {
    "orange": orange("ccccd", [""] * 4 + ["class"]),
    "orange values": orange(
        ["continuous"] * 4 + ["setosa versicolor virginica"], [""] * 4 + ["class"]
    ),
    "orange no roles": orange("ccccd", [""]),
    "orange title": "Iris\n\n" + orange("ccccd", [""] * 4 + ["class"]).replace("\n", "\n\n", 3),
    "orange csv": orange("ccccd", [""] * 4 + ["c"], separator=","),
    "orange metas": orange("dsccccdc", ["class", "", "unit=c\\ m", "", "", "", "meta", "w"], EXTRA),
    "r": r_table(),
    "r tabs": r_table(sep="\t", quoting=0),
    "r commas": r_table(sep=";", decimal=",", quoting=0),
    "r text names": r_table(names=[f"plant {i}" for i in range(150)]),
    "r resampled": r_table(names=[f"{i // 2 + 1}{'.1' * (i % 2)}" for i in range(150)]),
    "libsvm": libsvm(zero_based=False),
    "libsvm from 0": libsvm(comment="Iris", query_id=Y).replace("\n", "\r\n"),
    "mat": mat(X=X, Y=Y[:, None].astype(float)),
    "mat transposed": mat(gnd=Y, fea=X.T),
    "mat sparse": mat(X=sparse.csc_matrix(X), y=Y, fold=np.arange(150) % 5),
    "mat views": mat(X=cell(X[:, :1].T * [[1], [0]] + X[:, 1] * [[0], [1]], X[:, 2:].T), truth=Y),
    "mat cell labels": mat(meas=X, species=SPECIES.astype(object)[:, None]),
    "mat char labels": mat(data=X, names=SPECIES, units=np.array(["cm"] * 4, object)),
    "npz views": npz(labels=SPECIES, sepal=X[:, :2], petal=X[:, 2:], version=1),
    "mat one-hot": mat(X=X, Y=np.eye(3)[Y]),
    "mat struct": mat(iris={"data": X, "target": Y}),
    "mat one matrix": mat(iris=np.c_[X, Y]),
    "mat columns": mat(**{name.replace(" ", "_"): FRAME[name].to_numpy() for name in FRAME}),
}


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "table.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def predicted(path, schema):
    return pd.concat(read_chunks(path, schema)).to_numpy()


@pytest.mark.parametrize("name", SAVED)
def test_reads_as_the_csv(save, name):
    csv = read_table(save(FRAME[["iris", *FRAME.columns[:4]]].to_csv(index=False)), target="iris")
    table = read_table(path := save(SAVED[name]))
    np.testing.assert_allclose(table.features, X, rtol=1e-15)
    assert table.labels.tolist() in [labels.astype(str).tolist() for labels in (SPECIES, Y, Y + 1)]
    np.testing.assert_allclose(predicted(path, table.schema), X, rtol=1e-15)
    # With the labels inside the matrix, nothing says that they have moved to the end.
    if name != "mat one matrix":
        np.testing.assert_allclose(predicted(path, csv.schema), X, rtol=1e-15)


def test_libsvm_keeps_its_labels_and_indices_whichever_zeros_a_file_omits(save):
    table = read_table(save("+1 0:1 2:3\n-1 1:2\n-1\n"))
    assert table.labels.tolist() == ["+1", "-1", "-1"]
    assert table.features.to_numpy().tolist() == [[1, 0, 3], [0, 2, 0], [0, 0, 0]]
    assert predicted(save("1:5\n"), table.schema).tolist() == [[0, 5, 0]]
    assert predicted(save("0 2:5 9:1\n"), table.schema).tolist() == [[0, 0, 5]]


@pytest.mark.parametrize("rows", [1, 4, 150])
def test_a_matlab_file_to_predict_needs_no_labels(save, rows):
    schema = read_table(save(SAVED["mat"])).schema
    np.testing.assert_array_equal(predicted(save(mat(new=X[:rows])), schema), X[:rows])


@pytest.mark.parametrize(
    ("content", "rows"),
    [
        ("grade,kind\nd,c\nc,c\nd,m\n", 3),
        ("kind time\na 12:30\nb 12:30\nb 9:15\n", 3),
        ("id,x,kind\n1,2.5,a,\n2,3.5,b,\n", 2),
    ],
)
def test_plain_tables_that_resemble_them_stay_plain(save, content, rows):
    table = read_table(save(content), target="kind")
    assert len(table.labels) == rows
    assert set(table.labels) <= set("abcm")


REFUSED = {
    "line 2 is not one label": "1 1:2\n1,2 1:3\n2 2:1\n",
    "wrong index:value pair": "1 2:2 1:1\n",
    "limit of 100,000": "1 1:2 999999999:1\n",
    "limited to 100,000,000 cells": "1 1:2 99999:1\n" * 1001,
    "'labels' is empty": npz(cat=X, dog=X),
    "-v7": b"MATLAB 7.3 MAT-file" + bytes(600),
    "MATLAB file is damaged": SAVED["mat"][:-300],
    "parts of a data set": mat(Xtrain=X, ytrain=Y, Xtest=X, ytest=Y),
    "not a matrix of real": mat(X=np.zeros((3, 3, 3)), Y=[1, 2, 3]),
    "line 4 has 4 cells": r_table().replace('"3" 4.7', '"3"'),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refuses_with_the_cause(save, message):
    with pytest.raises(ValueError, match=message):
        read_table(save(REFUSED[message]))


COUNT, SHUFFLED = np.arange(150), np.random.default_rng(0).permutation(150)


@pytest.mark.parametrize(
    ("name", "values", "kept"),
    [
        ("sample_no", COUNT + 1, False),
        ("Probe", COUNT + 1001, False),
        ("countdown", 500 - COUNT, False),
        ("plant", SHUFFLED, False),
        ("PatientID", 7 * SHUFFLED + 100, False),
        ("acid", 7 * SHUFFLED + 100, True),
        ("room_no", COUNT % 7, True),
    ],
)
def test_row_numbers_are_left_out_under_any_name(save, name, values, kept):
    path = save(FRAME.assign(**{name: values}).to_csv(index=False))
    table = read_table(path, target="iris")
    assert (name in table.features) == kept
    assert any(f"Left out {name!r}: row numbers" in note for note in table.notes) != kept
    assert name in read_table(path, target="iris", numeric=[name]).features


def test_unseen_categories_in_many_columns_get_one_warning(save):
    head = "".join(f"@attribute w{i} {{0,1}}\n" for i in range(9)) + "@attribute y {a,b}\n@data\n"
    schema = read_table(save(head + "{0 1}\n{9 b}\n")).schema
    with pytest.warns(UserWarning, match="'w1', 'w2', 'w3' and 2 more, 5 values") as caught:
        predicted(save(head + "{1 1,2 1,3 1}\n{4 1,5 1}\n"), schema)
    assert len(caught) == 1
