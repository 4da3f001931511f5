import datetime
import enum

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.datasets import load_iris

import belieftorch
from belieftorch import AttributeFusionClassifier, BEKNNClassifier, EKNNClassifier, FusionClassifier
from belieftorch.backbones import FewShotClassifier
from belieftorch.heads import BEKNN

FRAME, Y = load_iris(return_X_y=True, as_frame=True)
FRAME.columns, Y = list("abcd"), Y.to_numpy()
X = np.ascontiguousarray(FRAME)
NEIGHBORS = [BEKNNClassifier, EKNNClassifier]
each = pytest.mark.parametrize("kind", [AttributeFusionClassifier, *NEIGHBORS])
pytestmark = pytest.mark.filterwarnings("error")


def probabilities(train, test=None, kind=AttributeFusionClassifier, **options):
    model = kind(calibration=None, reliability=1, **options)
    return model.fit(train, Y).predict_proba(train if test is None else test)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize("kind", [AttributeFusionClassifier, BEKNNClassifier])
@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        read_only,
        pd.DataFrame,
        lambda x: x[::-1].copy()[::-1],
        lambda x: x.astype(">f8"),
        lambda x: x.astype(np.uint8),
        lambda x: x.astype(object),
        lambda x: pd.DataFrame(x).astype("Int64"),
        lambda x: pd.DataFrame(x).astype("float64[pyarrow]"),
        lambda x: torch.tensor(x, requires_grad=True),
        lambda x: torch.tensor(x, dtype=torch.bfloat16),
        lambda x: torch.tensor(x).long(),
    ],
)
def test_every_form_of_a_table_gives_the_same_answer(kind, form):
    whole = (X * 10).round()
    expected = probabilities(whole, kind=kind)
    np.testing.assert_allclose(probabilities(form(whole), kind=kind), expected, atol=1e-9)


@each
def test_float32_and_float64_mix(kind):
    expected = probabilities(X, X + 0.013, kind)
    single = (X + 0.013).astype(np.float32)
    np.testing.assert_allclose(probabilities(X, single, kind), expected, atol=1e-3)
    assert kind().fit(X.astype(np.float32), Y).score(X, Y) > 0.95


@each
def test_changing_the_training_array_afterwards_changes_nothing(kind):
    given = X.copy()
    model, untouched = kind().fit(given, Y), kind().fit(X, Y)
    given *= 50
    np.testing.assert_array_equal(model.predict_proba(X), untouched.predict_proba(X))
    np.testing.assert_array_equal(model.is_novel(X + 0.3), untouched.is_novel(X + 0.3))


@each
def test_columns_are_matched_by_name(kind):
    model = kind().fit(FRAME, Y)
    shuffled = FRAME[list("dbac")].assign(note="anything")
    np.testing.assert_array_equal(model.predict_proba(shuffled), model.predict_proba(FRAME))
    np.testing.assert_allclose(model.predict_proba(X), model.predict_proba(FRAME))
    assert model.feature_names_in_.tolist() == list("abcd")
    with pytest.raises(ValueError, match=r"lacks the columns \['c'\]"):
        model.predict(FRAME.rename(columns={"c": "e"}))
    with pytest.raises(ValueError, match="several columns named 'a'"):
        model.predict(FRAME[list("abcda")])
    assert not hasattr(model.fit(X, Y), "feature_names_in_")


def test_names_are_matched_as_in_a_file():
    named = FRAME.set_axis(["sepal l", "sepal w", "x", "X"], axis=1)
    other = FRAME.set_axis([" sepal l", "Sepal_W", "x", "X"], axis=1).iloc[:, ::-1]
    np.testing.assert_allclose(probabilities(named, other), probabilities(FRAME))


def test_an_arrow_table_keeps_its_names():
    arrow = pytest.importorskip("pyarrow")
    found = probabilities(FRAME, arrow.table(FRAME[list("dcba")]))
    np.testing.assert_allclose(found, probabilities(FRAME))


def colours():
    noisy = np.where(np.arange(150) % 5 == 0, (Y + 1) % 3, Y)
    values = pd.Series(np.array(["red", "green", "blue"], object)[noisy])
    return values.mask(np.arange(150) % 11 == 0, None)


@pytest.mark.parametrize("dtype", [object, "string", "category", "string[pyarrow]"])
def test_text_columns_are_sources(dtype):
    table = FRAME[["b"]].assign(colour=colours().astype(dtype))
    codes = table.assign(colour=colours().map({"red": 7, "green": 2.5, "blue": 0}))
    expected = probabilities(codes, categorical=["colour"])
    np.testing.assert_allclose(probabilities(table), expected)
    assert (expected.argmax(1) == Y).mean() > 0.7
    model = AttributeFusionClassifier(calibration=None, reliability=1).fit(table, Y)
    assert model.categories_ == {1: ["blue", "green", "red"]}
    # One row alone has other codes in its own category dtype.
    row = pd.DataFrame({"colour": pd.Series(["red"], dtype=dtype), "b": table.b[1]})
    np.testing.assert_allclose(model.predict_proba(row), expected[1:2])


def test_a_list_may_mix_numbers_and_text():
    table = FRAME[["b"]].assign(colour=colours().fillna("none"))
    np.testing.assert_allclose(probabilities(table.to_numpy().tolist()), probabilities(table))


def test_an_unseen_category_says_nothing():
    table = FRAME.assign(colour=colours())
    np.testing.assert_array_equal(
        probabilities(table, table.assign(colour="mauve")),
        probabilities(table, table.assign(colour=np.nan)),
    )


@pytest.mark.parametrize(
    ("fitted", "given"),
    [(bool, "boolean"), ("boolean", int), (object, str), ("category", float), (bool, bool)],
)
def test_a_flag_is_a_category_however_it_is_typed(fitted, given):
    flag = FRAME.c > 4.5
    expected = probabilities(flag.map({True: "yes", False: "no"}).to_frame())
    found = probabilities(flag.astype(fitted).to_frame(), flag.astype(given).to_frame())
    np.testing.assert_allclose(found, expected)


def test_binned_columns_are_categories():
    binned = pd.cut(FRAME.c, 3).to_frame()
    assert (probabilities(binned).argmax(1) == Y).mean() > 0.9


def test_every_mark_of_a_missing_value_is_nan():
    gaps = np.arange(X.size).reshape(X.shape) % 7 == 0
    expected = probabilities(np.where(gaps, np.nan, X))
    for table in (
        FRAME.astype("Float64").mask(gaps),
        np.where(gaps, None, X),
        np.where(gaps, pd.NA, X),
        np.ma.masked_array(X, gaps),
    ):
        np.testing.assert_allclose(probabilities(table), expected)


def test_a_stray_word_is_reported_and_never_silently_a_category():
    table = FRAME.astype(object)
    table.loc[12, "c"] = "long"
    for train, test in (table, None), (table.astype(str), None), (FRAME, table):
        with pytest.raises(ValueError, match="column 'c' is numeric, but row 12 holds 'long'"):
            probabilities(train, test)
    with pytest.raises(ValueError, match="column 'c' holds numbers with a unit"):
        probabilities(FRAME.assign(c=FRAME.c.astype(str) + " mm"))
    with pytest.raises(ValueError, match="Its decimal mark is unclear"):
        probabilities(FRAME.assign(c="1,234"))


def test_dates_are_left_out_as_those_of_a_file_are():
    dated = FRAME.assign(when=pd.date_range("2020", periods=150))
    np.testing.assert_allclose(probabilities(dated), probabilities(FRAME))
    with pytest.raises(ValueError, match="column 'when' holds datetime"):
        probabilities(dated[["when"]])


def test_float32_values_far_apart_keep_positive_variances():
    table = np.tile(np.float32([0, 20001]), 75)[:, None]
    model = AttributeFusionClassifier(n_components=2).fit(table, Y)
    assert (model.head_.mixtures.variances > 0).all()
    assert np.isfinite(model.predict_proba(table)).all()


@each
def test_the_unit_does_not_matter(kind):
    query = X + np.random.default_rng(0).normal(0, 0.2, X.shape)
    found = kind().fit(X * 1e-7, Y).predict(query * 1e-7)
    np.testing.assert_array_equal(found, kind().fit(X, Y).predict(query))


@pytest.mark.parametrize("filler", [3.5, np.nan, None, "same", True])
def test_a_constant_or_empty_column_has_no_effect(filler):
    np.testing.assert_allclose(probabilities(FRAME.assign(e=filler)), probabilities(FRAME))


@pytest.mark.parametrize("kind", NEIGHBORS)
def test_a_constant_column_has_no_effect_on_neighbours(kind):
    found = probabilities(FRAME.assign(e=3.5), kind=kind)
    np.testing.assert_allclose(found, probabilities(FRAME, kind=kind), atol=1e-6)


def test_an_attribute_missing_throughout_a_class_warns_by_name_and_favours_nobody():
    labels = np.array(["setosa", "versicolor", "virginica"])[Y]
    with pytest.warns(
        UserWarning, match="column 'd' is missing throughout class 'versicolor'"
    ) as w:
        model = AttributeFusionClassifier().fit(FRAME.assign(d=FRAME.d.mask(Y == 1)), labels)
    assert len(w) == 1
    whole = AttributeFusionClassifier().fit(FRAME, labels)
    assert (model.predict(FRAME) == "versicolor").sum() <= (
        whole.predict(FRAME) == "versicolor"
    ).sum()
    assert model.is_novel(FRAME).mean() < 0.2


@pytest.mark.parametrize("kind", NEIGHBORS)
def test_neighbours_name_the_column_that_they_cannot_measure(kind):
    holed = FRAME.assign(c=FRAME.c.mask(FRAME.index == 4))
    with pytest.raises(ValueError, match="column 'colour' holds text"):
        kind().fit(FRAME.assign(colour=colours()), Y)
    with pytest.raises(ValueError, match=r"column 'c' has a missing value \(NaN\) in row 4"):
        kind().fit(holed, Y)
    with pytest.raises(ValueError, match="column 2 has a missing value"):
        kind().fit(X, Y).predict(torch.tensor(holed.to_numpy()))
    assert kind().fit(FRAME.assign(flag=Y == 1), Y).n_features_in_ == 5


def test_a_row_that_is_all_missing_is_total_ignorance():
    model = AttributeFusionClassifier().fit(FRAME.assign(colour=colours()), Y)
    row = pd.DataFrame([dict.fromkeys([*"abcd", "colour"])])
    assert model.predict_mass(row).mass([0, 1, 2]).item() == 1
    assert model.predict_set(row, method="dominance").all()
    np.testing.assert_allclose(model.predict_proba(row), 1 / 3)


@each
def test_a_value_far_from_every_class_is_finite_and_novel(kind):
    model = kind().fit(X, Y)
    far = X[:1] + 1000 * X.std(0) * np.eye(4)
    np.testing.assert_allclose(model.predict_proba(far).sum(1), 1)
    assert model.is_novel(far).all()


@each
def test_infinity_is_refused_with_its_column(kind):
    table = FRAME.assign(b=FRAME.b.mask(FRAME.index == 9, -np.inf))
    for call in (lambda: kind().fit(table, Y), lambda: kind().fit(FRAME, Y).predict(table)):
        with pytest.raises(ValueError, match="column 'b' holds infinity in row 9"):
            call()


Size = enum.Enum("Size", "small large")


@pytest.mark.parametrize(
    "pair",
    [
        ("dog", "cat"),
        ("01", "1"),
        (70, 3),
        (-1, 1),
        (True, False),
        (2.0, 1.0),
        (b"a", b"b"),
        (1, "1"),
        (Size.small, Size.large),
        (datetime.date(2021, 1, 1), datetime.date(2020, 1, 1)),
    ],
)
@pytest.mark.parametrize("form", [list, pd.Series, pd.Categorical])
def test_labels_come_back_as_given(pair, form):
    labels = [pair[int(code > 0)] for code in Y]
    model = (
        BEKNNClassifier(calibration=None).fit(X, form(labels)).conformalize(X, form(labels), cv=2)
    )
    found = model.predict(X).tolist()
    assert found == labels
    assert list(map(type, found)) == list(map(type, labels))
    assert model.score(X, form(labels)) == 1


def test_labels_may_be_a_tensor():
    assert BEKNNClassifier().fit(X, torch.tensor(Y) * 5).classes_.tolist() == [0, 5, 10]


@pytest.mark.parametrize("missing", [None, np.nan, pd.NA])
def test_a_missing_label_is_refused(missing):
    with pytest.raises(ValueError, match="missing label, first in row 2"):
        BEKNNClassifier().fit(X[:4], ["a", "b", missing, "a"])


def test_scoring_text_against_numbers_is_an_error():
    with pytest.raises(ValueError, match="Mix of label"):
        BEKNNClassifier().fit(X, Y).score(X, Y.astype(str))


def test_a_column_of_many_categories_can_be_cross_validated():
    table = pd.DataFrame({"code": [f"x{i}" for i in range(5000)], "size": np.arange(5000.0) % 97})
    model = AttributeFusionClassifier(1).fit(table, np.arange(5000) % 2)
    assert model.is_novel(table[:5].assign(size=1e6)).all()


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
@pytest.mark.parametrize("value", [datetime.timedelta(1), datetime.time(1)])
def test_other_libraries_keep_their_column_types(library, value):
    module = pytest.importorskip(library)
    make = module.DataFrame if library == "polars" else module.table
    frame = FRAME.assign(colour=np.where(Y, "red", "blue"), flag=Y == 1)
    columns = frame.to_dict("list")
    np.testing.assert_allclose(probabilities(make(columns)), probabilities(frame))
    with pytest.raises(ValueError, match="column 'when' holds time"):
        probabilities(make({"a": columns["a"], "when": [value] * 150}))


@pytest.mark.parametrize("collection", [frozenset, set, list])
def test_a_set_of_classes_is_not_a_class(collection):
    with pytest.raises(ValueError, match=f"row 0 is the {collection.__name__}"):
        BEKNNClassifier().fit(X, pd.Series([collection([int(y), 3]) for y in Y]))


@each
@pytest.mark.parametrize("form", [np.asarray, pd.DataFrame])
def test_big_endian_arrays_read_like_others(kind, form):
    model = kind().fit(form(X.astype(">f4")), Y.astype(">i4"))
    expected = kind().fit(X.astype("f4"), Y).predict_proba(X.astype("f4"))
    np.testing.assert_array_equal(model.predict_proba(form(X.astype(">f4"))), expected)
    assert model.classes_.dtype.isnative


# Each third row, so that the fits are quick. The rows are sorted by class, as exports often are.
FEW, FEW_Y = FRAME[::3].reset_index(drop=True), Y[::3]
NEW = FRAME[1::6] + 0.01
MODELS = {
    "attributes": lambda: AttributeFusionClassifier(1),
    "beknn": BEKNNClassifier,
    "eknn": EKNNClassifier,
    "sources": lambda: FusionClassifier({"first": slice(0, 2), "rest": slice(2, None)}),
    "few-shot": lambda: FewShotClassifier(None, head=BEKNN()),
}


@pytest.fixture(scope="module", params=MODELS)
def make_and_expected(request):
    make = MODELS[request.param]
    return make, make().fit(FEW, FEW_Y).assess(NEW)


def assert_answers(model, new, expected):
    found = model.assess(new)
    np.testing.assert_allclose(found.probabilities, expected.probabilities, atol=1e-4)
    np.testing.assert_array_equal(found.novel, expected.novel)


def test_an_exported_frame_answers_as_the_clean_one(make_and_expected, tmp_path):
    def exported(frame, first):
        count = np.arange(first, first + len(frame))
        text = {name: frame[name].astype(str).str.replace(".", ",") for name in "ab"}
        extra = {"id": 7 * count, "name": [f"plant {i}" for i in count], "spare": np.nan}
        return frame.assign(**text, **extra).rename(columns={"d": 2024})

    make, expected = make_and_expected
    model = make().fit(exported(FEW, 0), FEW_Y)
    assert model.n_features_in_ == 7
    assert model.feature_names_in_.tolist() == [*"abc", "2024", "id", "name", "spare"]
    new = exported(NEW, 9000).assign(spare="a remark")
    belieftorch.save(model, tmp_path / "m")
    assert_answers(belieftorch.load(tmp_path / "m"), new.to_numpy(), expected)
    assert_answers(model, new.rename(columns={"c": " c"}).iloc[:, ::-1], expected)
    assert_answers(model, new[[2024, *"cba"]], expected)
    assert model.is_novel(NEW.set_axis([*"abc", "2024"], axis=1) + 50).all()


@pytest.mark.parametrize("labels", [range(4), range(2021, 2025)])
def test_columns_that_are_labelled_by_numbers_are_matched_by_them(labels):
    train, new = FEW.set_axis(labels, axis=1), NEW.set_axis(labels, axis=1)
    model = BEKNNClassifier().fit(train, FEW_Y)
    assert not hasattr(model, "feature_names_in_")
    for given in new.iloc[:, ::-1], NEW:
        np.testing.assert_allclose(model.predict_proba(given), model.predict_proba(NEW.to_numpy()))


@pytest.mark.parametrize("kind", [int, str])
def test_a_column_that_is_labelled_by_a_number_cannot_be_absent(kind):
    model = BEKNNClassifier(calibration=None)
    model.fit(FEW.set_axis([*map(kind, range(2021, 2025))], axis=1), FEW_Y)
    with pytest.raises(ValueError, match=r"lacks the columns \['2021'\]"):
        model.predict(NEW.set_axis(range(2022, 2026), axis=1))


def test_a_source_and_its_columns_may_differ_by_spaces():
    model = FusionClassifier({"sepal": ["a", "b"], "petal": ["c"]}, calibration=None)
    expected = model.fit(FEW, FEW_Y).predict_proba(NEW)
    spaced = {"c": " c"}
    np.testing.assert_allclose(model.predict_proba(NEW.rename(columns=spaced)), expected)
    model.fit(FEW.rename(columns=spaced), FEW_Y)
    np.testing.assert_allclose(model.predict_proba(NEW), expected)
    with pytest.raises(ValueError, match="'petal' has nothing to learn from"):
        model.fit(FEW.assign(c=np.nan), FEW_Y)


def test_row_numbers_under_any_name_are_left_out_unless_asked_for():
    table = FEW.assign(probe=np.arange(1001, 1051)).sample(40, random_state=0)
    with pytest.warns(UserWarning, match="Left out 'probe' of X"):
        assert BEKNNClassifier().fit(table, FEW_Y[table.index]).left_out_ == {4: "row numbers"}
    table.attrs["keep_columns"] = True
    assert BEKNNClassifier().fit(table, FEW_Y[table.index]).left_out_ == {}


def test_codes_with_leading_zeros_are_categories():
    table = FEW.assign(zip=np.where(FEW_Y, "90210", "01234"), site=np.where(FEW_Y, "a ", " a"))
    assert AttributeFusionClassifier(1).fit(table, FEW_Y).categories_ == {
        4: ["01234", "90210"],
        5: ["a"],
    }


def test_a_few_levels_with_a_common_word_among_them_are_categories():
    doors = FRAME.assign(doors=np.resize(["2", "3", "4", "5more"], len(FRAME)))
    model = AttributeFusionClassifier(calibration=None).fit(doors, Y)
    assert model.categories_ == {4: ["2", "3", "4", "5more"]}
