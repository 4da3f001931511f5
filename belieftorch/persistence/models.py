"""Models to a description and tensors, and back."""

import json
import os
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from belieftorch.io.portable import FolderName, located, portable
from belieftorch.migrations.shell import upgraded_options
from belieftorch.persistence import classes, container, values
from belieftorch.persistence.container import FilePath
from belieftorch.runtime.devices import resolve_device


def save(model: Any, path: FilePath, *, metadata: dict[str, Any] | None = None) -> None:
    """Write a head, a transform, a decider or an estimator to one file, atomically.

    Args:
        model: Fitted or not. Its labels may be text, bytes, numbers, booleans, dates, decimals or
            tuples of those. A random generator is dropped, which matters only to a later fit.
        path: Any name; ``.safetensors`` is the usual suffix.
        metadata: JSON values of your own, which `read_metadata` returns.
    """
    if isinstance(model, str | os.PathLike):
        raise ValueError("save takes the model first and the path second.")
    metadata = _checked_metadata({} if metadata is None else metadata)
    writer = _Writer(path)
    document = {"model": writer.model(model), "metadata": metadata}
    container.write(path, document, writer.tensors)


def load(path: FilePath, *, device: str | torch.device = "cpu") -> Any:
    """Read what `save` wrote. Nothing in the file is run or imported.

    Args:
        path: The file.
        device: Where the model predicts; ``"auto"`` is CUDA when present.

    Raises:
        ValueError: If the file is cut off, changed, of another kind, or from a newer release.
    """
    target = resolve_device(device)
    document, tensors = container.read(path)
    try:
        model = _Reader(tensors, path).model(document["model"]["model"])
    except _UnknownError as error:
        raise ValueError(
            f"{path} holds {error}, which this release does not know. If that is a class of your "
            "own, pass it to belieftorch.register first. If a newer release saved it, upgrade "
            "belieftorch."
        ) from None
    except OSError:
        # A backbone's weights are missing or are not the saved ones, and the error says so.
        raise
    except (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError) as e:
        # The checksum passed, so this is what was written: a new option, value or tensor, say.
        cause = " ".join(str(e).split())
        raise ValueError(
            f"{path} is intact, but this release cannot build its model ({cause}). If a newer "
            "release saved it, upgrade belieftorch."
        ) from e
    module = model if hasattr(model, "to") else getattr(model, "decider_", None)
    if module is not None:
        module.to(target)
    return model


def read_metadata(path: FilePath) -> dict[str, Any]:
    """The ``metadata`` that was given to `save`, after the same checks of the file."""
    return container.read(path)[0]["metadata"]


class _UnknownError(Exception):
    """A file names a class or a type of value that is not on the lists."""


class _Writer:
    def __init__(self, path: FilePath) -> None:
        self._path = path
        self.tensors: dict[str, Tensor] = {}
        # A module's state repeats its children's. The originals are held, so no address is reused.
        self._seen: dict[tuple[Any, ...], tuple[str, Tensor]] = {}

    def model(self, model: Any) -> dict[str, Any]:
        name = classes.name_of(type(model))
        if name is None:
            raise ValueError(
                f"Cannot save a {type(model).__name__}: save takes belieftorch's own classes, and "
                "no subclass or other class unless it was passed to belieftorch.register. From a "
                "BackboneClassifier save its .head, and from a Pipeline or a search the "
                "belieftorch step. For any other module, keep its state_dict()."
            )
        # Reading a head's revision refuses a fit that no longer matches its options.
        getattr(model, "revision", None)
        options = model.options() if hasattr(model, "options") else model.get_params(deep=False)
        if name not in classes.BUILT_IN:
            classes.check_restorable(model, options)
        if hasattr(model, "fitted_state"):
            state = self._fields(model.fitted_state())
        else:
            state = {key: self._tensor(tensor) for key, tensor in model.state_dict().items()}
        return {"model": {"class": name, "options": self._fields(options), "state": state}}

    def _fields(self, fields: dict[str, Any]) -> dict[str, Any]:
        return {name: values.encode(value, self._other) for name, value in fields.items()}

    def _other(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return self._tensor(value)
        if isinstance(value, nn.Module) or classes.name_of(type(value)):
            return self.model(value)
        if isinstance(value, torch.Generator | np.random.RandomState):
            # It has done its work: only another fit would draw from it.
            return None
        if isinstance(value, FolderName):
            return {"folder": portable(value, self._path)}
        if isinstance(value, torch.device):
            return str(value)
        if type(value).__name__ in ("Index", "Series"):
            return values.encode(value.tolist(), self._other)
        raise ValueError(
            f"Cannot save the label or option {value!r}, a {type(value).__name__}. Use text, "
            "numbers, booleans, dates or tuples of them."
        )

    def _tensor(self, tensor: Tensor) -> dict[str, str]:
        key = (tensor.device, tensor.data_ptr(), tensor.dtype, tensor.shape, tensor.stride())
        if key not in self._seen:
            name = str(len(self.tensors))
            self.tensors[name] = tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
            self._seen[key] = name, tensor
        return {"tensor": self._seen[key][0]}


class _Reader:
    def __init__(self, tensors: dict[str, Tensor], path: FilePath) -> None:
        self._tensors, self._path = tensors, path

    def model(self, node: dict[str, Any]) -> Any:
        kind = classes.named(node["class"])
        if kind is None:
            raise _UnknownError(f"the class {node['class']!r:.60}")
        model = kind(**upgraded_options(node["class"], self._fields(node["options"])))
        state = self._fields(node["state"])
        if isinstance(model, nn.Module) and not hasattr(model, "fitted_state"):
            model.load_state_dict(state)
        elif state:
            model.restore(**state)
        return model

    def _fields(self, fields: dict[str, Any]) -> dict[str, Any]:
        return {name: values.decode(node, self._other) for name, node in fields.items()}

    def _other(self, tag: str, content: Any) -> Any:
        if tag == "tensor":
            return self._tensors[content]
        if tag == "folder":
            return located(content, self._path)
        if tag == "model":
            return self.model(content)
        raise _UnknownError(f"a value of the type {tag!r:.60}")


def _checked_metadata(metadata: Any) -> dict[str, Any]:
    try:
        json.dumps({**metadata})
    except (TypeError, ValueError) as error:
        raise ValueError(f"metadata must be a dict of JSON values: {error}.") from None
    return {**metadata}
