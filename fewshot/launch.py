"""What the command lines share: Hydra with the packaged configuration, and errors as one line."""

import contextlib
import difflib
import functools
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException
from hydra.utils import get_original_cwd
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from belieftorch.runtime import retain_freed_memory

_PACKAGE = Path(__file__).resolve().parent
# A wheel holds the configuration inside the package, and a checkout beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

_MISTAKES = (ValueError, OSError, ImportError, OmegaConfBaseException)
# The options of these groups are their constructors' arguments, which no file lists in full.
_OPEN_GROUPS = ("head.", "transform.")
# Names and paths. Left to itself, Hydra would read 1.10 as 1.1, and 2024_01 as 202401.
_TEXT_KEYS = ("base", "dataset", "dataset.name", "features", "images", "output")

Task = Callable[[DictConfig], None]


def main(config_name: str) -> Callable[[Task], Callable[[], None]]:
    """Make a function of the configuration into a command.

    The function runs in the folder where the command was started, even with
    `hydra.job.chdir=true`, so that relative paths mean what they did in the shell.
    """

    def decorate(task: Task) -> Callable[[], None]:
        @functools.wraps(task)
        def guarded(config: DictConfig) -> None:
            with short_messages(), contextlib.chdir(get_original_cwd()):
                _refuse_unused_keys(config_name, config)
                retain_freed_memory()
                task(config)

        def command() -> None:
            given = sys.argv
            sys.argv = [given[0], *_arguments(given[1:])]
            try:
                hydra.main(str(CONF), config_name, version_base="1.3")(guarded)()
            finally:
                sys.argv = given

        return command

    return decorate


def say(text: str) -> None:
    """Print, with a question mark for each character that the terminal's encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), flush=True)


@contextlib.contextmanager
def short_messages() -> Iterator[None]:
    """Show a warning or a mistake of the user's as one line. `HYDRA_FULL_ERROR=1` adds traces."""
    before = warnings.formatwarning
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        yield
    except _MISTAKES as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        warnings.formatwarning = before


def _refuse_unused_keys(config_name: str, config: DictConfig) -> None:
    """Hydra accepts any key that is added with `+` or by a user's file, misspelt ones too."""
    packaged: Any = OmegaConf.to_container(OmegaConf.load(CONF / f"{config_name}.yaml"))
    groups = [key for entry in packaged.pop("defaults") if isinstance(entry, dict) for key in entry]
    known = [*packaged, *groups, "dataset.name"]
    given: Any = OmegaConf.to_container(config)
    dataset = given["dataset"] if isinstance(given.get("dataset"), dict) else {}
    for key in [*map(str, given), *(f"dataset.{key}" for key in dataset)]:
        interpolated = any(f"${{{key}{end}" in str(given) for end in "}.[")
        if key not in known and not interpolated:
            close = difflib.get_close_matches(key.rpartition(".")[2], known, 1)
            hint = f"Did you mean {close[0]}?" if close else "Remove it."
            raise ValueError(f"{key} is not a setting, and nothing reads it. {hint}")


def _arguments(given: list[str]) -> list[str]:
    arguments = [_quoted(f"++{a}" if a.startswith(_OPEN_GROUPS) else a) for a in given]
    if os.environ.get("RANK", "0") != "0" and int(os.environ.get("WORLD_SIZE", "1")) > 1:
        # Only the first process keeps a run folder. Hydra wants all the overrides side by side.
        first = next((i for i, a in enumerate(arguments) if "=" in a and a[0] != "-"), len(given))
        arguments[first:first] = ["hydra.output_subdir=null", "hydra.run.dir=."]
    return arguments


def _quoted(argument: str) -> str:
    """Quote a name or path that Hydra's grammar would reject, or would read as something else."""
    key, equals, value = argument.partition("=")
    if not equals or key.startswith("-") or value[:1] in "'\"" or "${" in value:
        return argument
    text = key.lstrip("+") in _TEXT_KEYS
    path = not value.isascii() or value.startswith("~") or "/" in value or os.sep in value
    if not text and (not path or value[0] in "[{" or _parsed(value)):
        return argument
    if value != "null" and os.path.exists(value):  # noqa: PTH110 (Path.exists can raise)
        return f"{key}={_in_quotes(value)}"
    whole = _parsed(value)
    if whole and whole.is_sweep_override() and value.endswith(")"):  # choice(a,b), glob(*), ...
        return argument
    return f"{key}={','.join(map(_as_text, value.split(',')))}"


def _as_text(value: str) -> str:
    parsed = _parsed(value)
    stays = parsed is not None and isinstance(parsed.value(), str | None)
    return value if stays else _in_quotes(value)


def _in_quotes(value: str) -> str:
    return QuotedString(value, Quote.single).with_quotes()


def _parsed(value: str) -> Override | None:
    """How Hydra reads a value, or None if it cannot."""
    try:
        return OverridesParser.create().parse_overrides([f"key={value}"])[0]
    except HydraException:
        return None
