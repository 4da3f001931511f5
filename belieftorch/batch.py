"""A saved model as a function from a data frame to a data frame, for engines that split a table."""

import copy
import hashlib
import os
import threading
import uuid
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from belieftorch import persistence
from belieftorch.decision import Assessment
from belieftorch.decision.assessment import natural_order
from belieftorch.estimators import AttributeFusionClassifier, FusionClassifier
from belieftorch.estimators.base import EvidentialClassifier
from belieftorch.estimators.shell import Shell
from belieftorch.io.tables.records import quote, quote_some
from belieftorch.io.tables.schema import match_names
from belieftorch.runtime.notices import warn, withheld
from belieftorch.runtime.optional import require
from belieftorch.runtime.state import at_least

__all__ = ["Scorer"]

#: Where a saved model's metadata says how the command read its training data.
RECIPE_KEY = "belieftorch.cli"
_DEFAULT_RATES = {"coverage": 0.9, "false_rate": 0.05, "per_class": False, "max_error": None}
_loading = threading.Lock()


class Scorer:
    """Answers each row of a pandas frame with the columns of `belieftorch predict`.

    It is pickled without the model, which each process loads from `path` at its first call. The
    result has the frame's index, and the same types whatever the rows, so that the parts of a table
    fit together. An empty sentence is novel and not accepted, and its other answers are null.

    Args:
        path: A saved classifier of tables or sentences, where every process can read it. A process
            that finds another file there than this one did refuses to answer.
        keep: Columns to copy to the result, in front of the answers.
        top: In place of every `p_<class>`, give this many of the likeliest classes, as `top_1`,
            `p_top_1`, `top_2` and so on.
        lists: Give `set` as an Arrow list of labels, as in the command's Parquet, and not as text.
            pandas reads back such a column that it wrote only with `dtype_backend="pyarrow"`.
        text: The column of sentences. By default the one that the command read, or the frame's
            only one. If the model knows no name, it is the only one that is not kept.
        coverage: As for the classifier's `assess`.
        false_rate: As for `assess`.
        per_class: As for `assess`.
        max_error: As for `assess`.
        device: Where the model runs. Each process resolves `"auto"` for itself.

    Example:
        >>> import tempfile
        >>> from belieftorch import BEKNNClassifier, save
        >>> model = BEKNNClassifier().fit(pd.DataFrame({"x": [0, 1, 8, 9]}), ["a", "a", "b", "b"])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save(model, f"{folder}/m")
        ...     found = Scorer(f"{folder}/m", keep=["id"])(pd.DataFrame({"id": ["07"], "x": [8.5]}))
        >>> found.iloc[0][["id", "prediction", "set"]].tolist()
        ['07', 'b', '{a, b}']
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        keep: Sequence[str] = (),
        top: int | None = None,
        lists: bool = False,
        text: str | None = None,
        coverage: float = 0.9,
        false_rate: float = 0.05,
        per_class: bool = False,
        max_error: float | None = None,
        device: str = "auto",
    ) -> None:
        self.path, self.sha256 = Path(path).expanduser().absolute(), digest(Path(path).expanduser())
        self.keep = [keep] if isinstance(keep, str) else list(dict.fromkeys(keep))
        self.top = None if top is None else at_least(1, "top", top)
        self.lists, self.text, self.device = lists, text, device
        self._rates: dict[str, Any] = {
            "coverage": coverage,
            "false_rate": false_rate,
            "per_class": per_class,
            "max_error": max_error,
        }
        self._identity = uuid.uuid4().hex  # Its pickled copies share a model, and others do not.

    def __call__(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The kept columns and the answers, with a row for each row of `frame`."""
        model, metadata = self.loaded()
        if absent := [str(name) for name in self.keep if name not in frame]:
            raise ValueError(f"The frame has no column {quote_some(absent)} to keep.")
        inputs: Any = frame if len(frame) else None
        rows = None
        if len(frame) and getattr(model, "takes_text", False):
            model.progress = False
            embedded = model.embed(frame[self._text_column(frame, metadata)].tolist())
            inputs, rows = as_embedded(embedded.features) if embedded.kept else None, embedded.kept
            if embedded.unreadable:
                warn(f"{embedded.unreadable[0]} Such rows get no answer.")
        elif len(frame) and not hasattr(model, "feature_names_in_"):
            # Its columns are matched by position, so those that it never saw must go.
            inputs = frame.drop(columns=self.keep * (frame.shape[1] > model.n_features_in_))
        return self.answer(inputs, frame[self.keep], rows=rows)

    def on(self, device: str) -> Self:
        """The same scorer on another device."""
        other = copy.copy(self)
        other.device = device
        return other

    def loaded(self) -> tuple[Any, dict[str, Any]]:
        """This process's copy of the classifier, and the metadata that was saved with it."""
        with _loading:
            return _load_once(self._identity, self.path, self.sha256, self.device)

    def answer(self, inputs: Any, kept: pd.DataFrame, *, rows: Any = None) -> pd.DataFrame:
        """As a call, for inputs that come apart from the columns to keep.

        Args:
            inputs: Whatever the classifier's `assess` takes, or None if no row can be answered.
            kept: The columns to copy. The result has its rows.
            rows: The positions of the inputs among those rows, unless they are all of them.
        """
        model = self.loaded()[0]
        if inputs is None:
            with withheld():
                frame, rows = self._answers(model, _any_row(model))[:0], []
        else:
            frame = self._answers(model, inputs)
        if rows is not None and len(rows) < len(kept):
            frame = frame.set_axis(rows).reindex(range(len(kept)))
            frame = frame.fillna({"novel": True, "accepted": False})
        # SQL engines tell no names apart by case.
        taken = set(map(str.casefold, frame.columns))
        if clashes := [name for name in map(str, kept.columns) if name.casefold() in taken]:
            raise ValueError(
                f"The answers have their own column {quote(clashes[0])}. Rename yours to keep it."
            )
        return pd.concat([kept, frame.set_axis(kept.index)], axis=1)

    def _answers(self, model: Any, inputs: Any) -> pd.DataFrame:
        found = assessed(model, inputs, **self._rates)
        # The types must not depend on whether one part's features are float32.
        found = found._replace(probabilities=found.probabilities.astype(float, copy=False))
        frame = found.to_frame(
            model.report(inputs) if isinstance(model, FusionClassifier) else None
        )
        frame = frame.reset_index(drop=True)
        if self.top:
            others = frame.iloc[:, 1 + len(model.classes_) :]
            frame = pd.concat([frame["prediction"], _likeliest(found, self.top), others], axis=1)
        types = _types(frame, pd.array(list(model.classes_)).dtype)
        changed = {name: frame[name].astype(dtype) for name, dtype in types.items()}
        frame = frame.assign(**changed | ({"set": _lists(found)} if self.lists else {}))
        return frame if states_rates(model) else frame.drop(columns=["set", "novel"])

    def _text_column(self, frame: pd.DataFrame, metadata: dict[str, Any]) -> Any:
        recipe = metadata.get(RECIPE_KEY, {})
        schema, listed = recipe.get("schema"), recipe.get("listing", [])[:1]
        known = schema["attributes"] if schema and schema["named"] else listed
        wanted = [self.text] if self.text else known
        if found := match_names(wanted, [*map(str, frame.columns)]):
            return frame.columns[found[wanted[0]]]
        others = [name for name in frame.columns if known or name not in self.keep]
        if self.text or len(others) != 1:
            names = quote_some([*map(str, frame.columns)])
            raise ValueError(f"Name the column of sentences with text=, as one of {names}.")
        return others[0]


def open_classifier(path: Path, device: str) -> tuple[Any, dict[str, Any]]:
    """A saved classifier that is ready to `assess`, and its metadata."""
    estimator = persistence.load(path, device=device)
    if not isinstance(estimator, Shell):
        raise ValueError(
            f"{path} holds a {type(estimator).__name__}. Give a model from `belieftorch fit`, or a "
            "saved estimator such as FewShotClassifier."
        )
    if not hasattr(estimator, "decider_"):
        raise ValueError(
            f"{path} holds a {type(estimator).__name__} that is not fitted. Call fit(X, y) "
            "before saving it."
        )
    had_rates = isinstance(estimator, EvidentialClassifier) or len(estimator.decider_.set_aside)
    if had_rates and not states_rates(estimator):
        raise ValueError(
            f"{path} has no thresholds for its sets of classes. Before saving it, call "
            "conformalize on held-out rows, or on the training data with cv=10."
        )
    return estimator, persistence.read_metadata(path)


def states_rates(model: Any) -> bool:
    """Whether the classifier has held-out scores. One of class names alone has none."""
    return len(model.decider_.set_scores) > 0


def assessed(model: Any, inputs: Any, **rates: Any) -> Assessment[np.ndarray]:
    """`model.assess`. Without held-out scores, it rules out no class unless a rate is asked for."""
    if states_rates(model):
        return model.assess(inputs, **rates)
    if rates and rates != _DEFAULT_RATES:
        raise ValueError(
            "A coverage, false rate or error rate needs examples to hold out, and this model has "
            "too few. Add labelled examples, or ask for no rate."
        )
    mass = model.predict_mass(inputs)
    probabilities, conflict = (
        x.numpy(force=True) for x in (mass.pignistic(), mass.weight_of_conflict())
    )
    labels, every = model.classes_[probabilities.argmax(1)], np.ones(probabilities.shape, bool)
    found = Assessment(labels, probabilities, every, conflict, ~every[:, 0])
    return found._replace(classes=model.classes_)


def digest(path: Path) -> str:
    """A file's SHA-256."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def as_embedded(features: Any) -> Any:
    """Features `(n, D)` as a `FewShotClassifier` takes them, past its backbone."""
    from belieftorch.backbones.embedding import Embedded

    rows = torch.tensor(np.asarray(features), dtype=torch.float32)
    return Embedded(rows, list(range(len(rows))), [])


@lru_cache(maxsize=4)
def _load_once(identity: str, path: Path, sha256: str, device: str) -> tuple[Any, dict[str, Any]]:
    found = open_classifier(path, device)
    if digest(path) != sha256:
        raise ValueError(f"{path} is no longer the model that this job began with. Start again.")
    return found


def _any_row(model: Any) -> Any:
    """One input that the model takes, whose answers show the columns and their types."""
    takes_gaps = isinstance(model, AttributeFusionClassifier | FusionClassifier)
    row = np.full((1, model.n_features_in_), np.nan if takes_gaps else 1.0)
    return row if isinstance(model, EvidentialClassifier) else as_embedded(row)


def _likeliest(found: Assessment[np.ndarray], count: int) -> pd.DataFrame:
    """Of classes that are equally likely, the prediction comes first."""
    classes: Any = found.classes
    is_predicted = pd.Index(classes).get_indexer(found.prediction)[:, None] == range(len(classes))
    order = np.where(is_predicted, -2, -found.probabilities).argsort(1, kind="stable")[:, :count]
    chances, columns = np.take_along_axis(found.probabilities, order, 1), {}
    for rank in range(order.shape[1]):
        columns[f"top_{rank + 1}"] = classes[order[:, rank]]
        columns[f"p_top_{rank + 1}"] = chances[:, rank]
    return pd.DataFrame(columns)


def _types(frame: pd.DataFrame, labels: Any) -> dict[str, Any]:
    """For each column but the classes' probabilities, a type that can hold a null."""
    types = {"prediction": labels, "top": labels, "says": labels, "set": "string"}
    types |= {"weight": float, "reliability": float, "novel": "boolean", "accepted": "boolean"}
    return {name: types[kind] for name in frame.columns if (kind := name.split("_")[0]) in types}


def _lists(found: Assessment[np.ndarray]) -> Any:
    """Each row's set as a list of labels, in the order of the columns."""
    arrow = require("pyarrow", extra="formats", purpose="Giving sets as lists")
    labels = arrow.array(found.classes)
    order = natural_order(labels.to_pylist())
    rows, members = found.sets[:, order].nonzero()
    offsets = np.append(0, np.bincount(rows, minlength=len(found.sets)).cumsum())
    lists = arrow.ListArray.from_arrays(offsets, labels.take(order).take(members))
    return pd.arrays.ArrowExtensionArray(lists)
