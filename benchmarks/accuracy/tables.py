"""``tune=True`` beside scikit-learn's classifiers, on the same folds. Prints Markdown.

python -m benchmarks.accuracy.tables
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn import datasets
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import StratifiedKFold
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import SVC
from threadpoolctl import threadpool_limits

from belieftorch import AttributeFusionClassifier, BEKNNClassifier, EKNNClassifier, ProductMass
from belieftorch.heads.tuned.attributes import WeightedAttributes
from belieftorch.heads.tuned.search import hold_out, weigh
from belieftorch.heads.tuned.view import SOURCES, VIEWS, View
from belieftorch.sources.sampling import shuffled
from belieftorch.support import as_support
from benchmarks.markdown import pipe_table
from benchmarks.paper.data import Table, load_table

_BARE: dict[str, Any] = {"calibration": None, "reliability": 1}
PAPER = ("haberman", "sonar", "iris", "wine", "seeds", "phoneme", "htru2", "pageblocks")
OTHERS = (
    "banknote",
    "breast_wisconsin",
    "glass",
    "heart_cleveland",
    "pendigits",
    "penguins",
    "vehicle",
)
BUNDLED = {"digits": datasets.load_digits, "breast_cancer": datasets.load_breast_cancer}
GROUPS = {"the paper's": PAPER, "the others": OTHERS, "both": PAPER + OTHERS}

# Each step of the ablation adds the sources whose names hold one of these words.
STEPS = {
    "attributes and prior, with weights and component counts": (),
    "+ decorrelated attributes": ("covariance (standard)",),
    "+ nearest rows": ("row (standard)", "nearest rows (standard)"),
    "+ all rows": ("all rows (standard)",),
    "+ the relevance scaling": ("(relevance)",),
    "+ the discriminant scaling": ("(discriminant)",),
}

Results = dict[str, dict[str, float]]


def fusion_and_peers(train: Table, test: Table) -> Results:
    """Every peer has its default settings. Trees take the missing values as they are."""
    models = {
        "`tune=True`": AttributeFusionClassifier(tune=True, random_state=0),
        "default": AttributeFusionClassifier(random_state=0),
        "paper's": AttributeFusionClassifier(**_BARE, random_state=0),
        "random forest": encoded(RandomForestClassifier(random_state=0), fill=False),
        "gradient boosting": encoded(HistGradientBoostingClassifier(random_state=0), fill=False),
        "RBF SVM": encoded(StandardScaler(), SVC()),
        "logistic": encoded(StandardScaler(), LogisticRegression(max_iter=1000)),
        "naive Bayes": encoded(GaussianNB()),
    }
    return {name: _measure(model, train, test) for name, model in models.items()}


def neighbors(train: Table, test: Table) -> Results:
    """The untuned ones are given z-scores."""
    models = {
        "BEKNN": encoded(StandardScaler(), BEKNNClassifier(**_BARE)),
        "BEKNN, `tune=True`": encoded(BEKNNClassifier(tune=True)),
        "EKNN": encoded(StandardScaler(), EKNNClassifier(**_BARE)),
        "EKNN, `tune=True`": encoded(EKNNClassifier(tune=True)),
        "scikit-learn's weighted 7-NN": encoded(
            StandardScaler(), KNeighborsClassifier(7, weights="distance")
        ),
    }
    return {name: _measure(model, train, test) for name, model in models.items()}


def ablation(train: Table, test: Table) -> Results:
    """One cross-validation and one fit of the sources, weighed again with more and more of them."""
    found = {"the paper's method": _measure(AttributeFusionClassifier(**_BARE), train, test)}
    frame = pd.concat([train.frame, test.frame], ignore_index=True)
    text = [i for i, dtype in enumerate(frame.dtypes) if dtype != np.float64]
    for name in frame.columns[text]:
        frame[name] = pd.Series(pd.factorize(frame[name])[0]).replace(-1, np.nan)
    known, query = torch.tensor(frame.to_numpy(float)).tensor_split([len(train.labels)])
    support = as_support(known, torch.tensor(train.labels), len(train.classes))
    rows, joint = shuffled(support, None), len(VIEWS) * len(SOURCES)
    if (held := hold_out(rows, 3, text)) is None:
        raise ValueError(f"{train.name} has too few rows to cross-validate.")
    attributes = WeightedAttributes(categorical=text)
    attributes.components, attributes.weights = held.components, known.new_ones(known.shape[1] + 1)
    views = [View(name, categorical=text).fit(rows) for name in VIEWS]
    parts = [attributes.fit(rows).itemized(query), *(view.itemized(query) for view in views)]
    evidence, names = torch.cat(parts).permute(2, 0, 1), [n for view in views for n in view.names]
    used = torch.zeros(joint)
    for step, words in STEPS.items():
        used += torch.tensor([any(word in name for word in words) for name in names])
        muted = held.evidence.clone()
        muted[-joint:] *= used[:, None, None]
        weights = weigh(held._replace(evidence=muted), len(known)).double()
        weights[-joint:] *= used
        found[step] = _scores(ProductMass(weights @ evidence).pignistic().numpy(), test)
    return found


def cross_validate(
    compare: Callable[[Table, Table], Results], tables: Sequence[Table], seed: int
) -> pd.DataFrame:
    """Means over five stratified folds, indexed by table and method."""
    records = []
    for table in tables:
        print(f"{compare.__name__}: {table.name}", file=sys.stderr)
        for train, test in _folds(table, seed):
            for method, scores in compare(train, test).items():
                records.append({"table": table.name, "method": method, **scores})
    return pd.DataFrame(records).groupby(["table", "method"], sort=False).mean()


def by_table(results: pd.DataFrame) -> str:
    """Accuracy on each table, then each group's accuracy, log-loss and time."""
    methods = list(results.index.unique("method"))
    lines = [
        [name, *(f"{value:.1f}" for value in results.loc[name, "accuracy"])]
        for name in results.index.unique("table")
    ]
    for group, own in _groups(results):
        means = own.mean()
        lines.append([f"**mean, {group}**", *(f"**{value:.2f}**" for value in means["accuracy"])])
        lines.append(["log-loss", *(f"{value:.3f}".replace("nan", "") for value in means["loss"])])
        for name in ("fitting", "predicting"):
            lines.append([f"{name}, s", *(f"{value:.2f}" for value in means[name])])
    return pipe_table(["accuracy, %", *methods], lines)


def by_method(results: pd.DataFrame) -> str:
    """Each group's mean accuracy and log-loss."""
    means = {group: own.mean() for group, own in _groups(results)}
    lines = [
        [
            method,
            *(f"{m['accuracy'][method]:.2f} / {m['loss'][method]:.3f}" for m in means.values()),
        ]
        for method in results.index.unique("method")
    ]
    return pipe_table(["accuracy, % / log-loss", *means], lines)


def main(arguments: Sequence[str] | None = None) -> None:
    parts = {"peers": fusion_and_peers, "ablation": ablation, "neighbors": neighbors}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", default=[*PAPER, *OTHERS, *BUNDLED])
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seed", type=int, default=0, help="of the folds")
    parser.add_argument("--rows", type=int, default=400, help="a table, in the last two parts")
    options = parser.parse_args(arguments)
    try:
        tables = [_load(name) for name in options.tables]
    except (OSError, ValueError) as error:
        parser.error(f"{error} Choose the tables with --tables.")
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The least populated class")
        for part in options.parts:
            whole = part == "peers"
            chosen = tables if whole else [_at_most(options.rows, table) for table in tables]
            results = cross_validate(parts[part], chosen, options.seed)
            print(by_table(results) if whole else by_method(results), end="\n\n", flush=True)


def _load(name: str) -> Table:
    if name not in BUNDLED:
        return load_table(name)
    bunch = BUNDLED[name](as_frame=True)
    return Table(name, bunch.data, bunch.target.to_numpy(), tuple(map(str, bunch.target_names)))


def _take(table: Table, rows: np.ndarray) -> Table:
    return Table(table.name, table.frame.iloc[rows], table.labels[rows], table.classes)


def _at_most(count: int, table: Table) -> Table:
    """Rows at even steps through the classes, which keeps their proportions."""
    order = np.argsort(table.labels, kind="stable")
    steps = np.linspace(0, len(order) - 1, min(count, len(order)))
    return _take(table, np.sort(order[steps.round().astype(int)]))


def _folds(table: Table, seed: int) -> Iterator[tuple[Table, Table]]:
    folds = StratifiedKFold(5, shuffle=True, random_state=seed)
    for train, test in folds.split(table.frame, table.labels):
        yield _take(table, train), _take(table, test)


def encoded(*steps: Any, fill: bool = True) -> Any:
    """A pipeline that first turns text into one-hot columns, and fills gaps with the median."""
    one_hot = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    text = make_column_selector(dtype_exclude="number")
    numbers = SimpleImputer(strategy="median") if fill else "passthrough"
    return make_pipeline(make_column_transformer((one_hot, text), remainder=numbers), *steps)


def _measure(model: Any, train: Table, test: Table) -> dict[str, float]:
    start = time.process_time()
    model.fit(train.frame, train.labels)
    fitted = time.process_time()
    if hasattr(model, "predict_proba"):
        scores = _scores(model.predict_proba(test.frame), test)
    else:
        scores = {"accuracy": 100 * model.score(test.frame, test.labels)}
    return {**scores, "fitting": fitted - start, "predicting": time.process_time() - fitted}


def _scores(probabilities: np.ndarray, test: Table) -> dict[str, float]:
    return {
        "accuracy": 100 * float(np.mean(probabilities.argmax(1) == test.labels)),
        "loss": log_loss(test.labels, probabilities, labels=range(len(test.classes))),
    }


def _groups(results: pd.DataFrame) -> Iterator[tuple[str, Any]]:
    """The results of each group of tables that is complete, or else of all, grouped by method."""
    names = set(results.index.unique("table"))
    groups = {name: list(tables) for name, tables in GROUPS.items() if names >= set(tables)}
    for name, tables in (groups or {"all": sorted(names)}).items():
        yield f"{name} ({len(tables)})", results.loc[tables].groupby("method", sort=False)


if __name__ == "__main__":
    main()
