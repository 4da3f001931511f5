"""One file of a model, from its folder or from the Hugging Face Hub."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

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
    import huggingface_hub as hub
    from huggingface_hub.errors import EntryNotFoundError, HfHubHTTPError, RepositoryNotFoundError

    cached = None if again else hub.try_to_load_from_cache(name, file, revision=revision)
    if cached is not None:
        return Path(cached) if isinstance(cached, str) else None
    try:
        # If the file is absent, the download notes that in the cache, for later use offline.
        with suppress(EntryNotFoundError):
            _ask_once(name, file, revision)
        return Path(hub.hf_hub_download(name, file, revision=revision, force_download=again))
    except Exception as error:  # The errors differ between the Hub's HTTP clients.
        # A mirror's 404 does not say whether the file or the whole repository is missing.
        absent = isinstance(error, HfHubHTTPError) and error.response.status_code == 404
        if absent and not isinstance(error, RepositoryNotFoundError):
            return None
        # snapshot_download leaves no note of the files that a model lacks.
        if any(cached_revision(name, weights, revision) for weights in _WEIGHTS) and not again:
            return None
        raise


def model_json(name: str, file: str, revision: str | None = None) -> Any:
    """The content of a model's JSON file, or an empty dict if there is no such file."""
    path = model_file(name, file, revision=revision)
    return {} if path is None else json.loads(path.read_bytes())


def cached_revision(
    name: str, file: str = "config.json", revision: str | None = None
) -> str | None:
    """The commit from which the Hub's cache has this file of a model. None if it has not."""
    from huggingface_hub import try_to_load_from_cache

    with suppress(ValueError):  # A folder's path is no name on the Hub.
        if isinstance(path := try_to_load_from_cache(name, file, revision=revision), str):
            return Path(path).parent.name
    return None


def is_online(name: str) -> bool:
    """Whether the Hub serves this model now. If not, its files can only come from the disk."""
    if not is_model_folder(name):
        with suppress(Exception):  # The errors differ between the Hub's HTTP clients.
            _ask_once(name, "config.json")
            return True
    return False


def _ask_once(name: str, file: str, revision: str | None = None) -> None:
    """Fail at once without a connection, where a download would retry for minutes."""
    import huggingface_hub as hub

    url = hub.hf_hub_url(name, file, revision=revision)
    hub.get_hf_file_metadata(url, timeout=hub.constants.HF_HUB_ETAG_TIMEOUT)
