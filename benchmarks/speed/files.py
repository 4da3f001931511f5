"""``belieftorch predict`` from Parquet to Parquet: what files cost, its memory, and two workers."""

import math
import os
import shutil
import time
from dataclasses import replace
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
            rows += _memory(fusion, count, settings) + _workers(default, 70, settings)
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
    _write(folder / "train.parquet", min(count // 10, 3000), range(1, 2))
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
        repeats=3,
    )


def _memory(model: Path, count: int, settings: Settings) -> list[Row]:
    """The peak of the whole process, on ten times the rows."""
    peaks = {}

    def predict(times: int) -> None:
        data, output = model.with_name(f"{times}.parquet"), model.with_name("out.parquet")
        peaks[times] = run_python("-m", "belieftorch", *_predict(model, data, output, settings))

    for times in 1, 10:
        _write(model.with_name(f"{times}.parquet"), count, range(2, 2 + times))
    work = f"the process `predict`, {10 * count:,} rows, `--model fusion`"
    side = Side(f"{count:,} rows", lambda: predict(1))
    (row,) = compare(work, lambda: predict(10), [side], settings, repeats=1)
    return [replace(row, ours_bytes=peaks[10], other_bytes=peaks[1])]


def _workers(model: Path, seconds: float, settings: Settings) -> list[Row]:
    """Whole processes, on as many rows as one thread takes about ``seconds`` for."""
    estimator, sample = belieftorch.load(model, device=settings.device), _table(20_000, 2)
    start = time.process_time()
    estimator.assess(sample)
    count = math.ceil(seconds / (time.process_time() - start) * len(sample) / _FILES)
    (data := model.with_name("parts")).mkdir()
    for seed in range(2, 2 + _FILES):
        _write(data / f"{seed}.parquet", count, range(seed, seed + 1))

    def predict(workers: int) -> Path:
        output = model.with_name(f"scored-{workers}")
        shutil.rmtree(output, ignore_errors=True)
        command = _predict(model, data, output, settings)
        with mock.patch.dict(os.environ, OMP_NUM_THREADS="1"):
            run_python("-m", "belieftorch", *command, f"--workers={workers}")
        return output

    def check(ours: Path, theirs: Path) -> None:
        pd.testing.assert_frame_equal(pd.read_parquet(ours), pd.read_parquet(theirs))

    work = f"`predict --workers 2`, a thread each, {_FILES * count:,} rows in {_FILES} files"
    side = Side("`--workers 1`", lambda: predict(1), check=check)
    (row,) = compare(work, lambda: predict(2), [side], settings, repeats=1)
    return [replace(row, ours_bytes=None, other_bytes=None)]
