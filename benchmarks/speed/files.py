"""``belieftorch predict`` from Parquet to Parquet: what files cost, its memory, and two workers."""

import math
import os
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np
import pandas as pd
from pyarrow import Table, parquet

import belieftorch
from belieftorch import cli
from benchmarks.speed.harness import Row, Settings, Side, compare
from benchmarks.speed.process import run_python

_WIDTH, _CLASSES, _FILES = 10, 3, 16
_MODELS = {"the default model": [], "`--model fusion`": ["--model", "fusion"]}


def run(settings: Settings) -> list[Row]:
    """The quick run leaves out the rows that start processes."""
    count = 500 if settings.quick else 1_000_000
    with TemporaryDirectory() as name:
        default, fusion = (_fit(Path(name, f"{i}"), kind, count) for i, kind in enumerate(_MODELS))
        rows = _beside_assess(fusion, "`--model fusion`", count, settings)
        rows += _beside_assess(default, "the default model", count, settings)
        if not settings.quick:
            rows += _memory(fusion, count, settings) + _workers(default, 90, settings)
    return rows


def _table(count: int, seed: int) -> pd.DataFrame:
    """Rows with a text identifier, 10 numbers and a label."""
    centres = np.random.default_rng(0).normal(size=(_CLASSES, _WIDTH)) / 2
    labels = np.arange(count) % _CLASSES
    numbers = np.random.default_rng(seed).normal(size=(count, _WIDTH)) + centres[labels]
    ids = pd.Series(np.arange(count) + seed * count).astype(str).str.zfill(9)
    return pd.DataFrame(numbers).add_prefix("x").assign(id=ids, label=np.array([*"abc"])[labels])


def _write(path: Path, count: int, seeds: range) -> None:
    """``count`` rows for each seed, in one file."""
    schema = Table.from_pandas(_table(1, 1)).schema
    with parquet.ParquetWriter(path, schema) as writer:
        for seed in seeds:
            writer.write_table(Table.from_pandas(_table(count, seed)))


def _command(*arguments: object) -> None:
    if cli.main([*map(str, arguments), "-q"]):
        raise AssertionError(f"belieftorch {arguments[0]} failed.")


def _fit(folder: Path, kind: str, count: int) -> Path:
    folder.mkdir()
    _write(folder / "train.parquet", min(count // 10, 1000), range(1, 2))
    _command("fit", folder / "train.parquet", "--ignore=id", *_MODELS[kind], "-o", folder / "model")
    return folder / "model"


def _predict(model: Path, data: Path, output: Path, settings: Settings) -> list[str]:
    options = ["--keep=id", f"--device={settings.device}", f"--output={output}"]
    return ["predict", str(model), str(data), *options]


def _beside_assess(model: Path, kind: str, count: int, settings: Settings) -> list[Row]:
    """Both sides run in this process, so neither pays for importing torch."""
    data, output = model.with_name("new.parquet"), model.with_name("out.parquet")
    _write(data, count, range(2, 3))
    frame, estimator = pd.read_parquet(data), belieftorch.load(model, device=settings.device)

    def check(_: None, found: belieftorch.decision.Assessment[np.ndarray]) -> None:
        written = pd.read_parquet(output).filter(like="p_")
        np.testing.assert_allclose(written, found.probabilities, atol=1e-4)

    return compare(
        f"`predict`, Parquet to Parquet, {count:,} × {_WIDTH}, {kind}",
        lambda: _command(*_predict(model, data, output, settings)),
        [Side("`assess` in memory", lambda: estimator.assess(frame), check=check)],
        settings,
        repeats=3 if _MODELS[kind] else 1,
    )


def _process(*arguments: str) -> tuple[float, int | None]:
    """The seconds and the peak memory of one run of the command. These jobs are long."""
    start = time.perf_counter()
    peak = run_python("-m", "belieftorch", *arguments)
    return time.perf_counter() - start, peak


def _memory(model: Path, count: int, settings: Settings) -> list[Row]:
    """The peak of the whole process, on ten times the rows."""
    data, output, runs = model.with_name("new.parquet"), model.with_name("out.parquet"), []
    for times in 10, 1:
        _write(data, count, range(2, 2 + times))
        runs.append(_process(*_predict(model, data, output, settings)))
        if parquet.read_metadata(output).num_rows != times * count:
            raise AssertionError("predict lost rows.")
    (ours, our_peak), (theirs, their_peak) = runs
    work = f"the process `predict`, {10 * count:,} rows, `--model fusion`"
    return [
        Row(work, f"{count:,} rows", ours, theirs, theirs / ours, our_peak, their_peak, 1, True)
    ]


def _workers(model: Path, seconds: float, settings: Settings) -> list[Row]:
    """Whole processes, on as many rows as one thread takes about ``seconds`` for."""
    estimator, sample = belieftorch.load(model, device=settings.device), _table(20_000, 2)
    estimator.assess(sample[:10])
    start = time.process_time()
    estimator.assess(sample)
    count = math.ceil(seconds / (time.process_time() - start) * len(sample) / _FILES)
    (data := model.with_name("parts")).mkdir()
    for seed in range(2, 2 + _FILES):
        _write(data / f"{seed}.parquet", count, range(seed, seed + 1))

    outputs = {workers: model.with_name(f"scored-{workers}") for workers in (2, 1)}
    with mock.patch.dict(os.environ, OMP_NUM_THREADS="1"):
        ours, theirs = (
            _process(*_predict(model, data, output, settings), f"--workers={workers}")[0]
            for workers, output in outputs.items()
        )
    pd.testing.assert_frame_equal(*map(pd.read_parquet, outputs.values()))
    work = f"`predict --workers 2`, a thread each, {_FILES * count:,} rows in {_FILES} files"
    return [Row(work, "`--workers 1`", ours, theirs, theirs / ours, None, None, 1, True)]
