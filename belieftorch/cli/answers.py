"""The answers about one file or one folder of photos, a frame at a time."""

from argparse import Namespace
from collections.abc import Callable, Iterator

import pandas as pd

from belieftorch.batch import Scorer
from belieftorch.cli.kept import KeptColumns
from belieftorch.cli.model import Model
from belieftorch.cli.queries import read_queries
from belieftorch.runtime.chunks import spans

_CHUNK_CELLS = 2**20


class Answers:
    """An iterable of frames, each with the kept columns and the answers of consecutive rows.

    Args:
        args: The command's options.
        scorer: What answers.
        notify: Called with a sentence for each thing that was inferred about the file.
        size: How many rows to read at a time, if not the usual number.

    Attributes:
        rows: How many have been answered so far.
        novel: How many of those are novel.
    """

    def __init__(
        self, args: Namespace, scorer: Scorer, notify: Callable[[str], None], size: int = 0
    ) -> None:
        self._args, self._scorer, self._notify = args, scorer, notify
        self._kept = KeptColumns(args.keep, size)
        self.rows = self.novel = 0

    def __iter__(self) -> Iterator[pd.DataFrame]:
        args, model = self._args, Model.of(self._scorer.path, *self._scorer.loaded())
        step = max(1, _CHUNK_CELLS // len(model.classes))
        for chunk in read_queries(args, model, blocks=self._kept.blocks, notify=self._notify):
            for part in spans(len(chunk), step):
                kept, inputs = self._kept.take(len(range(len(chunk))[part])), None
                if chunk.files:
                    if "file" in kept.columns.astype(str).str.casefold():
                        raise ValueError(
                            "the answers have their own column 'file'. Do not keep it."
                        )
                    kept.insert(0, "file", chunk.files[part])
                if chunk.features is not None:
                    model.check_complete(args, chunk.features[part])
                    inputs = model.inputs(chunk.features[part])
                frame = self._scorer.answer(inputs, kept)
                self.rows += len(frame)
                self.novel += int(frame["novel"].sum()) if "novel" in frame else 0
                yield frame
