"""One file of a model, from its folder or from the Hugging Face Hub."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import huggingface_hub as hub
from huggingface_hub import constants

from belieftorch.backbones.names import is_model_folder

_WEIGHTS = ("model.safetensors", "model.safetensors.index.json", "pytorch_model.bin")


def model_file(
    name: str, file: str, *, revision: str | None = None, again: bool = False
) -> Path | None:
    """The path of a model's file, which is downloaded if need be. None if there is no such file.

    Args:
        name: A local folder, or `<owner>/<model>` on the Hub.
        file: The path inside it.
        revision: A commit of the Hub's repository.
        again: Download the file even if it is in the cache.
    """
    if is_model_folder(name):
        path = Path(name, file).expanduser()
        return path if path.is_file() else None
    where: dict[str, Any] = {"revision": revision, "cache_dir": cache_of(name)}
    cached = None if again else hub.try_to_load_from_cache(name, file, **where)
    if cached is not None:
        return Path(cached) if isinstance(cached, str) else None
    from huggingface_hub.errors import EntryNotFoundError, HfHubHTTPError, RepositoryNotFoundError

    try:
        # If the file is absent, the download notes that in the cache, for later use offline.
        with suppress(EntryNotFoundError):
            _ask_once(name, file, revision)
        return Path(hub.hf_hub_download(name, file, force_download=again, **where))
    except Exception as error:  # The errors differ between the Hub's HTTP clients.
        # A mirror's 404 does not say whether the file or the whole repository is missing.
        absent = isinstance(error, HfHubHTTPError) and error.response.status_code == 404
        if absent and not isinstance(error, RepositoryNotFoundError):
            return None
        # snapshot_download leaves no note of the files that a model lacks.
        weights = (hub.try_to_load_from_cache(name, one, **where) for one in _WEIGHTS)
        if any(isinstance(path, str) for path in weights) and not again:
            return None
        raise


def model_json(name: str, file: str, revision: str | None = None) -> Any:
    """The content of a model's JSON file, or an empty dict if there is no such file."""
    path = model_file(name, file, revision=revision)
    return {} if path is None else json.loads(path.read_bytes())


def cache_of(name: str) -> str:
    """The Hub's cache, unless the model is in a separate one that sentence-transformers keeps."""
    own = os.getenv("SENTENCE_TRANSFORMERS_HOME")
    return own if own and Path(own, _entry(name)).is_dir() else constants.HF_HUB_CACHE


def commit_of(name: str, revision: str | None) -> str | None:
    """The commit that a branch, a tag or None stood for when the model was last downloaded."""
    file = Path(cache_of(name), _entry(name), "refs", revision or "main").expanduser()
    return file.read_text().strip() if file.is_file() else revision


def is_online(name: str) -> bool:
    """Whether the Hub serves this model now. If not, its files can only come from the disk."""
    if not is_model_folder(name):
        with suppress(Exception):  # The errors differ between the Hub's HTTP clients.
            _ask_once(name, "config.json")
            return True
    return False


def _entry(name: str) -> str:
    return f"models--{name.replace('/', '--')}"


def _ask_once(name: str, file: str, revision: str | None = None) -> None:
    """Fail at once without a connection, where a download would retry for minutes."""
    url = hub.hf_hub_url(name, file, revision=revision)
    hub.get_hf_file_metadata(url, timeout=constants.HF_HUB_ETAG_TIMEOUT)
