"""Tensors, data sets and loaders as batches, with each label kept beside its input."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils import data as torch_data

_BATCH_SIZE = 64
_LABEL_KEYS = ("labels", "label")
_RANDOM_SAMPLERS = (
    torch_data.RandomSampler,
    torch_data.SubsetRandomSampler,
    torch_data.WeightedRandomSampler,
)
_OUT_OF_STEP = (
    "so labels given apart would not belong to their inputs. Let the batches carry the labels, as "
    "(inputs, labels), or read the data in order."
)


def batches(data: Any) -> Iterator[tuple[Any, Any]]:
    """Each batch's inputs, and its labels or None."""
    if isinstance(data, Tensor):
        data = data.split(_BATCH_SIZE) if len(data) else []
    elif isinstance(data, Mapping):
        data = [data]
    elif isinstance(data, torch_data.Dataset) or not hasattr(data, "__iter__"):
        data = torch_data.DataLoader(data, batch_size=_BATCH_SIZE)
    elif isinstance(data, tuple | list) and len(data) == 2 and getattr(data[1], "ndim", 0) == 1:
        data = [data]
    for batch in data:
        if isinstance(batch, Mapping):
            inputs = {name: value for name, value in batch.items() if name not in _LABEL_KEYS}
            labels = next((batch[name] for name in _LABEL_KEYS if name in batch), None)
            # A lone input needs no name, so {"image": ...} suits any backbone.
            yield inputs if len(inputs) != 1 else next(iter(inputs.values())), labels
        elif isinstance(batch, tuple | list):
            yield batch[0], batch[1] if len(batch) > 1 else None
        else:
            yield batch, None


def check_order(data: Any, *, labelled_apart: bool) -> None:
    """Refuse a loader whose order would not match that of labels given apart, or of results."""
    loader = getattr(data, "iterable", data)  # A progress bar may wrap it.
    if not isinstance(loader, torch_data.DataLoader):
        return
    sampler = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    sampler = getattr(sampler, "sampler", sampler)
    if _shuffles(sampler) or (loader.num_workers > 1 and not loader.in_order):
        if labelled_apart:
            raise ValueError(f"This DataLoader shuffles, {_OUT_OF_STEP}")
        raise ValueError(
            "This DataLoader shuffles, so the results would not be in the order of its data set. "
            "Use shuffle=False to match them with their samples."
        )
    if labelled_apart and _may_reorder(loader, sampler):
        raise ValueError(f"This DataLoader may reorder its samples, {_OUT_OF_STEP}")


def joined_labels(given: Any, from_batches: Sequence[Any]) -> Tensor:
    """The labels `(N,)` that were given apart, or else those that came in the batches."""
    own = _as_tensor(from_batches)
    labels = own if given is None else _as_tensor([given])
    if labels is None:
        raise ValueError(
            "Each sample needs an integer label in 0..C-1. Give batches of (inputs, labels), "
            "or pass labels after the data, and number any class names first."
        )
    if own is not None and _is_permutation(labels, own):
        raise ValueError(f"The batches hold the same labels in another order, {_OUT_OF_STEP}")
    return labels


def _shuffles(sampler: Any) -> bool:
    return isinstance(sampler, _RANDOM_SAMPLERS) or getattr(sampler, "shuffle", False) is True


def _may_reorder(loader: torch_data.DataLoader[Any], sampler: Any) -> bool:
    if isinstance(loader.dataset, torch_data.IterableDataset):
        return loader.num_workers > 1
    return not isinstance(sampler, torch_data.SequentialSampler | Sequence)


def _as_tensor(parts: Sequence[Any]) -> Tensor | None:
    try:
        return torch.cat([torch.as_tensor(part).reshape(-1).cpu() for part in parts])
    except (TypeError, ValueError, RuntimeError):
        return None


def _is_permutation(labels: Tensor, own: Tensor) -> bool:
    """Whether these are the same labels shuffled, and not the same classes numbered anew."""
    if labels.shape != own.shape or labels.sort().values.ne(own.sort().values).any():
        return False
    return len(set(zip(labels.tolist(), own.tolist(), strict=True))) > len(own.unique())
