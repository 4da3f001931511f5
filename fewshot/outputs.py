"""Where `fewshot.eval` writes its results, settled before the work starts."""

import hashlib
import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from belieftorch.io import check_output

RECORD = "results.json"
TABLE_SUFFIXES = (".csv", ".md", ".tex")


class RefuseSecondSweep(Callback):
    """Stops a sweep before Hydra writes anything, if its folder has the results of another."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        if (folder / "multirun.yaml").is_file() and any(folder.rglob(RECORD)):
            # Hydra would turn an Exception from a callback into a warning, and go on.
            raise SystemExit(
                f"error: {folder} holds an earlier sweep, whose results would be overwritten or "
                "mixed with these. Choose another hydra.sweep.dir, or delete the folder."
            )


def choose(config: DictConfig) -> list[Path]:
    """The files to write. The last is the one that the user asked for.

    The full record also goes into the run's own folder if `output` is only a table, and in a sweep,
    whose folder `fewshot.report` reads.
    """
    hydra = HydraConfig.get()
    own = Path(hydra.runtime.output_dir, RECORD)
    if config.output is None:
        return [_writable(own)]
    path = Path(str(config.output)).expanduser()
    if path.is_dir() or str(config.output).endswith(("/", os.sep)):
        path /= RECORD
    if path.suffix.lower() not in ("", ".json", *TABLE_SUFFIXES):
        warnings.warn(
            f"{path} will hold JSON. For a table, end output= in .csv, .md or .tex.", stacklevel=1
        )
    sweep = OmegaConf.select(cast(DictConfig, hydra), "job.num") is not None
    if sweep and not _keeps_name(path, config):
        path = path.with_stem(f"{path.stem}-{hydra.job.num}")
    both = (sweep or path.suffix.lower() in TABLE_SUFFIXES) and path.resolve() != own.resolve()
    return [_writable(each) for each in ([own, path] if both else [path])]


def refuse_inputs(paths: Iterable[Path], features: Iterable[Path]) -> None:
    """Refuse to write over a feature file, its companions, or a configuration file."""
    sources = HydraConfig.get().runtime.config_sources
    folders = [source.path for source in sources if source.schema == "file"]
    for path in paths:
        check_output(path, *features, option="output=")
        if path.suffix == ".yaml":
            check_output(path, *folders, option="output=")


def _keeps_name(path: Path, config: DictConfig) -> bool:
    """Whether this job of a sweep writes to `path` as it is, and not with its number added.

    Launchers such as joblib and submitit run the jobs in separate processes and in any order, so
    the jobs can only agree through the sweep's folder.
    """
    hydra = HydraConfig.get()
    folder = Path(hydra.sweep.dir)
    if (folder / "multirun.yaml").is_file():
        whole: Any = OmegaConf.to_container(OmegaConf.load(folder / "multirun.yaml"))
        if whole.get("output") == config.output:  # every job is given this same path
            return bool(hydra.job.num == 0)
    # The path depends on the job, but some jobs may still share one. The first to claim it wins.
    claim = folder / ".outputs" / hashlib.sha256(bytes(path.resolve())).hexdigest()
    claim.parent.mkdir(parents=True, exist_ok=True)
    try:
        with claim.open("x") as file:
            file.write(str(hydra.job.num))
    except FileExistsError:
        return claim.read_text() == str(hydra.job.num)
    return True


def _writable(path: Path) -> Path:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OSError(f"Cannot write {path}: {error.strerror}. Choose another output=.") from None
    if not os.access(path.parent, os.W_OK):
        raise OSError(f"Cannot write {path}: its folder is read-only. Choose another output=.")
    return path
