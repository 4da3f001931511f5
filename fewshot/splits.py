"""The base, val and novel features of a run, and finding their files by name."""

import re
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from belieftorch.io import FeatureSet, read_features
from fewshot.published import SPLIT_NAMES


@dataclass
class Splits:
    """Features whose classes are split three ways. ``base`` and ``val`` are read on first use.

    Attributes:
        novel: The classes to evaluate on.
        dataset: What to call the data in results.
        name: What to call the features.
        source: The file that ``novel`` came from.
        note: A caveat to print beside any figure, or None.
        others: The ``base`` and ``val`` splits that exist, or their files.
        origin: How this call came by the features: found on disk, downloaded or extracted.
        failures: One line for each way of getting them that was tried first, and failed.

    Example:
        >>> from fewshot.datasets import load
        >>> digits = load("digits")
        >>> tuple(digits.novel.features.shape), digits.base
        ((1797, 64), None)
    """

    novel: FeatureSet = field(repr=False)
    dataset: str
    name: str
    source: Path
    note: str | None = None
    others: dict[str, FeatureSet | Path] = field(default_factory=dict, repr=False)
    origin: str = "found on disk"
    failures: tuple[str, ...] = ()

    @property
    def files(self) -> list[Path]:
        """Every file that holds one of the splits."""
        return [self.source, *(path for path in self.others.values() if isinstance(path, Path))]

    @cached_property
    def base(self) -> FeatureSet | None:
        """The classes to fit on, if there are any."""
        return self._other("base")

    @cached_property
    def val(self) -> FeatureSet | None:
        """The classes to choose on, if there are any."""
        return self._other("val")

    def _other(self, split: str) -> FeatureSet | None:
        path = self.others.get(split)
        if not isinstance(path, Path):
            return path
        found = read_features(path)
        if found.features.shape[1] != self.novel.features.shape[1]:
            raise ValueError(
                f"{path} has {found.features.shape[1]} features a row, but {self.source} has "
                f"{self.novel.features.shape[1]}. Extract every split with the same backbone."
            )
        # Few-shot splits may each number their classes from 0. Any other overlap would leak the
        # evaluated classes into what is fitted, as an ordinary train/test split does.
        shared = set(found.classes) & set(self.novel.classes)
        novel = self.source.with_name(_split_word(self.source).sub("novel", self.source.name))
        named = "novel" in self.source.name.lower() or (_is_val(self.source) and novel.is_file())
        numbered = named and isinstance(found.classes[0], int)
        if shared and not numbered:
            warnings.warn(
                f"{path} is not used as the {split} split: it shares {len(shared)} classes with "
                f"{self.source.name}.",
                stacklevel=2,
            )
            return None
        return found


def for_validation(data: Splits) -> Splits:
    """The splits with ``val`` in the place of ``novel``, and only ``base`` left to learn from."""
    if data.val is None:
        raise ValueError(
            f"split=val needs a val split, and there is none beside {data.source}. Choose "
            "features that have one, such as dataset=cub features=resnet18."
        )
    others = dict(data.others)
    file = others.pop("val")
    source = file if isinstance(file, Path) else data.source
    return replace(data, novel=data.val, source=source, others=others)


def novel_file(folder: Path) -> Path | None:
    """The file of a folder that holds the novel split, if it has one."""
    files = sorted(p for p in folder.glob("[!.]*") if p.is_file() and _may_hold_features(p))
    for word in (*SPLIT_NAMES["novel"], "features"):
        found = [p for p in files if _word(word).search(p.name)]
        if word == "features":
            found = [p for p in found if p.stem == word]
        found = [p for p in found if p.name == "novel.npz"] or found
        if len(found) > 1:
            names = ", ".join(p.name for p in found)
            raise ValueError(f"{folder} has several novel splits ({names}). Give one as features=.")
        if found:
            return found[0]
    return None


def siblings(novel: Path) -> dict[str, Path]:
    """The files whose names differ from this one's only in the word for the split."""
    pattern = _split_word(novel)
    return {
        split: path
        for split in (["base"] if _is_val(novel) else ["base", "val"])
        for word in reversed(SPLIT_NAMES[split])
        if (path := novel.with_name(pattern.sub(word, novel.name))) != novel and path.is_file()
    }


def _is_val(file: Path) -> bool:
    novel, val = (_word("|".join(SPLIT_NAMES[s])).search(file.name) for s in ("novel", "val"))
    return bool(val and not novel)


def _split_word(file: Path) -> re.Pattern[str]:
    return _word("|".join(SPLIT_NAMES["val" if _is_val(file) else "novel"]))


def _may_hold_features(path: Path) -> bool:
    text = path.suffix in (".csv", ".json", ".log", ".md", ".txt", ".yaml")
    return not text and not _word("labels|y").search(path.stem)


def _word(words: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z])({words})(?![a-z])", re.IGNORECASE)
