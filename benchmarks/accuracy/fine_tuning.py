"""SetFit beside `FewShotClassifier`, on the same backbone and examples, with the time to train.

    python -m benchmarks.accuracy.fine_tuning [--sets banking77] [--shot 5] [--iterations 20]

It needs `pip install setfit`, and the files that `few_labels` needs. Both times include embedding
the examples, and neither includes loading the backbone.
"""

import argparse
import os
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from datasets import Dataset
from setfit import SetFitModel, Trainer, TrainingArguments

from belieftorch import FewShotClassifier
from benchmarks.accuracy.few_labels import SETS, show

BACKBONE = "sentence-transformers/all-MiniLM-L6-v2"


def measure(fit: Callable[[], Any], model: Any, test: pd.DataFrame) -> dict[str, float]:
    """The seconds that `fit` takes, and then the model's accuracy in percent."""
    start = time.perf_counter()
    fit()
    seconds, predicted = time.perf_counter() - start, model.predict(test["text"].tolist())
    return {"accuracy": 100 * (test["intent"] == list(predicted)).mean(), "training, s": seconds}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("BELIEFTORCH_DATA"))
    parser.add_argument("--sets", nargs="+", choices=list(SETS), default=list(SETS))
    parser.add_argument("--shot", type=int, choices=[5, 10], default=5)
    parser.add_argument("--iterations", type=int, default=20, help="SetFit's pairs an example")
    options = parser.parse_args(arguments)
    if options.data is None:
        parser.error("set BELIEFTORCH_DATA, or give --data")
    for name in options.sets:
        splits = f"train_{options.shot}", "test"
        train, test = (pd.read_csv(options.data / "intents" / name / f"{s}.csv") for s in splits)
        texts, labels = train["text"].tolist(), train["intent"].tolist()
        ours, peer = FewShotClassifier(BACKBONE), SetFitModel.from_pretrained(BACKBONE)
        ours.embed(texts[:1])
        found = {"`FewShotClassifier`": measure(partial(ours.fit, texts, labels), ours, test)}
        with tempfile.TemporaryDirectory() as folder:
            settings = TrainingArguments(
                folder, num_iterations=options.iterations, save_strategy="no", report_to="none"
            )
            examples = Dataset.from_dict({"text": texts, "label": labels})
            found["SetFit"] = measure(Trainer(peer, settings, examples).train, peer, test)
        show(f"{SETS[name]}, {options.shot} examples a class", pd.DataFrame(found).T)


if __name__ == "__main__":
    main()
