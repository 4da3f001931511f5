"""What kind of data a path holds, and whether another may be written."""

import re
import zipfile
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from belieftorch.io.atomic import check_output
from belieftorch.io.signatures import array_format
from belieftorch.io.tables.matrices import holds_views

Kind = Literal["table", "text", "features", "images"]

_IMAGE = re.compile(
    rb"\xff\xd8\xff|\x89PNG|GIF8[79]a|RIFF.{4}WEBP|II\*\0|MM\0\*|BM.{4}\0{4}", re.DOTALL
)


def kind_of(path: Path) -> Kind:
    """The kind of data, told by content. An unknown file is left to the table reader to refuse."""
    if path.is_dir():
        return "images"
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is a pipe or device. Save the data to a file first.")
    with path.open("rb") as file:
        start = file.read(1024)
    if _IMAGE.match(start):
        return "images"
    found = array_format(start)
    if found == "zip":
        return "features" if _zips_arrays(path) and not holds_views(path) else "table"
    if found == "parquet":
        return "features" if _has_vectors(path) else "table"
    return "features" if found else "table"


def _zips_arrays(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return any(name.endswith((".npy", "/data.pkl")) for name in archive.namelist())
    except (zipfile.BadZipFile, NotImplementedError):
        return path.suffix.lower() != ".xlsx"  # Either reader reports the damage.


def _has_vectors(path: Path) -> bool:
    """Whether a column of a Parquet file holds lists of numbers."""
    try:
        from pyarrow import parquet, types

        lists = (t for t in parquet.read_schema(path).types if types.is_nested(t))
        items = [t.value_type for t in lists if hasattr(t, "value_type")]
    except (ImportError, ValueError, OSError):
        return False  # The table reader reports it.
    return any(types.is_floating(t) or types.is_integer(t) for t in items)


def image_paths(args: Namespace, files: Sequence[str]) -> list[Path]:
    """Where the images of DATA are. A table's paths start from its folder, with either slash."""
    if args.data.is_dir():
        return [args.data / file for file in files]
    return [args.data.parent / file.replace("\\", "/") for file in files]


def check_not_read(args: Namespace, *others: str | Path | None) -> None:
    """Refuse an output that is DATA, one of its images, the backbone, or one of ``others``."""
    if args.output is None:
        return
    check_output(args.output, args.data, reads=lambda file: kind_of(file) == "images")
    given = [args.backbone, *others]
    fused = [name for names in given if isinstance(names, str) for name in names.split(",")]
    check_output(args.output, *given, *fused, reads=_belongs_to_backbone)


def _belongs_to_backbone(file: Path) -> bool:
    return file.suffix in (".json", ".safetensors", ".bin", ".pt", ".pth", ".txt") or (
        file.name.endswith(("piece.model", "bpe.model", "tokenizer.model"))
    )
