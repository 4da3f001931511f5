"""Sentences come out as they were written, whatever punctuation they hold."""

import pandas as pd
import pytest

from belieftorch.io.tables import Dialect
from belieftorch.io.tables.texts import read_inputs, read_texts

SENTENCES = [
    "where is my card, please?",
    "#urgent my card is lost",
    'I said "no"; send money | now',
    "Hello\nmy transfer failed, again",
    "NA",
    "Total",
]
LABELS = ["card", "card", "money", "money", "card", "money"]
FRAME = pd.DataFrame({"id": range(6), "intent": LABELS, "asked": SENTENCES})
ONE_LINE = [sentence for sentence in SENTENCES if "\n" not in sentence]


def texts(path, text=None, target=None):
    return read_texts(path, text=text, target=target, ignore=(), dialect=Dialect(), notify=id)


def sentences(path, text=None):
    chunks = read_inputs(path, "asked", text=text, dialect=Dialect(), notify=id)
    return [sentence for chunk in chunks for sentence in chunk]


@pytest.mark.parametrize("columns", [["id", "intent", "asked"], ["asked", "intent"]])
@pytest.mark.parametrize(
    "options", [{}, {"sep": "\t"}, {"sep": ";"}, {"header": False}, {"lineterminator": "¶\n"}]
)
def test_the_sentences_and_labels_are_found(tmp_path, columns, options):
    FRAME[columns].to_csv(path := tmp_path / "t.csv", index=False, **options)
    path.write_bytes(path.read_bytes().replace("¶".encode(), b","))  # a comma ends each row
    found = texts(path)
    assert (found.sentences, found.labels.tolist()) == (SENTENCES, LABELS)
    assert sentences(path) == SENTENCES


def test_no_other_column_stands_in_for_the_known_one(tmp_path):
    FRAME.rename(columns={"asked": "status"}).to_csv(path := tmp_path / "t.csv", index=False)
    with pytest.raises(ValueError, match=r"no column 'asked'.*--text"):
        sentences(path)
    options = {"text": None, "target": None, "ignore": (), "dialect": Dialect(), "notify": id}
    with pytest.raises(ValueError, match="no column 'asked'"):
        read_texts(path, earlier=["asked", "intent"], **options)
    assert sentences(path, "status") == SENTENCES


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("t.txt", "\n".join(ONE_LINE), ONE_LINE),
        ("t.txt", "well, hello\n\nno, thanks\n", ["well, hello", "", "no, thanks"]),
        ("t.csv", "Asked\nwell, hello\nbye\n", ["well, hello", "bye"]),
        ("t.csv", FRAME[["asked"]].to_csv(index=False), SENTENCES),
        ("t.csv", FRAME[["asked"]].to_csv(index=False, header=False), SENTENCES),
        ("t.txt", FRAME.rename(columns={"asked": "text"}).to_csv(index=False), SENTENCES),
        ("t.csv", "id,asked\n1,\n2,hello\n", ["", "hello"]),
    ],
)
def test_sentences_to_predict(tmp_path, name, content, expected):
    (path := tmp_path / name).write_text(content)
    assert sentences(path) == expected


def test_an_empty_text_is_left_out_of_training(tmp_path):
    FRAME.assign(asked=["", *SENTENCES[1:]]).to_csv(path := tmp_path / "t.csv", index=False)
    with pytest.warns(UserWarning, match="1 row with an empty text, first row 1"):
        assert texts(path).rows.tolist() == [2, 3, 4, 5, 6]


def test_the_column_is_not_guessed(tmp_path):
    FRAME.assign(reply=SENTENCES[::-1]).to_csv(path := tmp_path / "t.csv", index=False)
    with pytest.raises(ValueError, match=r"any of 'asked', 'reply'\. Choose with --text"):
        texts(path, target="intent")
    assert texts(path, "reply", "intent").sentences == SENTENCES[::-1]
    FRAME[["id", "intent"]].to_csv(path, index=False)
    with pytest.raises(ValueError, match="no column of sentences"):
        texts(path, target="intent")


@pytest.mark.parametrize("separator", "\t,")
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("second", [4, 12])
@pytest.mark.parametrize("other", ['"and more', 'a nail of 5"'])
def test_lone_quotes_swallow_no_sentence(tmp_path, separator, order, second, other):
    written = [f"this is sentence {i}" for i in range(20)]
    written[3], written[second] = '"well then', other
    rows = [("asked", "intent"), *zip(written, "ab" * 10, strict=True)]
    (path := tmp_path / "t.txt").write_text(
        "".join(separator.join(r[::order]) + "\n" for r in rows)
    )
    if separator == "\t":
        assert texts(path).sentences == sentences(path) == written
    else:
        with pytest.raises(ValueError, match="line 5 opens a quote"):
            texts(path)
