"""The file: a JSON document and tensors, under a format version and a checksum."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from belieftorch import __version__
from belieftorch.io.atomic import atomic_path

# A new class or optional key needs no new format. If what is stored changes its meaning, raise
# this, open the old files in `migrations`, and run `python -m tests.persistence.examples`.
FORMAT = 2
# safetensors reads no header above 100 MB, and escaping can double the document's length.
_LONGEST_DOCUMENT = 45_000_000

FilePath = str | os.PathLike[str]


def write(path: FilePath, document: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Write the file atomically. The tensors are contiguous, on the CPU, and share no memory."""
    text = json.dumps(document, separators=(",", ":"))
    if len(text) > _LONGEST_DOCUMENT:
        raise ValueError(
            f"The labels, categories and metadata take {len(text) // 10**6} MB, and a saved model "
            f"holds at most {_LONGEST_DOCUMENT // 10**6}. Leave out columns of free text."
        )
    header = {
        "belieftorch_format": str(FORMAT),
        "belieftorch_version": __version__,
        "document": text,
        "sha256": _checksum(text, tensors),
    }
    content = safetensors.torch.save(tensors, header)
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


def read(path: FilePath) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The document and the tensors, once the version and the checksum are found right."""
    file = Path(path).expanduser()
    with file.open("rb") as stream:
        start = stream.read(9)
    if start[8:] != b"{":
        raise ValueError(
            f"{path} is {'not a saved model' if start else 'empty'}. load reads only what "
            "belieftorch.save wrote, and never a pickle or a file from torch.save."
        )
    try:
        with safetensors.safe_open(file, "pt") as opened:
            header = opened.metadata() or {}
            _check_format(header, path)
            # Copies, so that the model does not depend on the mapped file.
            tensors = {name: opened.get_tensor(name).clone() for name in opened.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise damaged(path, f"it is cut off or was overwritten in part ({error})") from None
    text = header.get("document", "")
    if header.get("sha256") != _checksum(text, tensors):
        raise damaged(path, "its checksum does not match, so it was changed after it was saved")
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or not isinstance(document.get("metadata"), dict):
        raise damaged(path, "its description cannot be read")
    return document, tensors


def damaged(path: FilePath, cause: str) -> ValueError:
    """The error for a file of ours that cannot be trusted."""
    return ValueError(f"{path} is damaged: {cause}. Copy it again, or save the model again.")


def _check_format(header: dict[str, str], path: FilePath) -> None:
    version = header.get("belieftorch_format")
    if version is None:
        raise ValueError(
            f"{path} is a safetensors file, but not a saved model: it may hold features or a "
            "network's weights. load reads only what belieftorch.save wrote."
        )
    if not (version.isdecimal() and len(version) < 10 and int(version) > 0):
        raise damaged(path, "its format version cannot be read")
    if int(version) > FORMAT:
        raise ValueError(
            f"{path} has format {version}, which is newer than the {FORMAT} that belieftorch "
            f"{__version__} reads. Upgrade belieftorch to load it."
        )


def _checksum(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(json.dumps([name, str(tensor.dtype), list(tensor.shape)]).encode())
        if tensor.numel():
            digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()
