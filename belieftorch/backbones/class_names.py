"""The names and descriptions of classes, as features of a backbone that reads text."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from belieftorch.backbones.embedder import Embedder
from belieftorch.backbones.libraries.from_transformers import text_tokenizer
from belieftorch.backbones.pooling import frozen_features
from belieftorch.runtime.chunks import spans
from belieftorch.runtime.optional import require
from belieftorch.runtime.state import listed
from belieftorch.sources.names import Names

_BATCH = 32


class ClassNames(NamedTuple):
    """What a classifier knows of its classes, besides their examples.

    Attributes:
        declared: The labels that were given as `classes=`. They are classes even with no example.
        labels: The labels whose name or description has been embedded.
        vectors: Their features `(n, D)`, with zeros for a name that the backbone cannot read.
    """

    declared: tuple[Any, ...] = ()
    labels: tuple[Any, ...] = ()
    vectors: Tensor | None = None

    def declaring(self, classes: Any, embedder: Embedder) -> "ClassNames":
        """With further classes: some names, or a dict from each label to its description."""
        if not embedder.takes_text and _two_towers(embedder) is None:
            raise ValueError(
                "classes= needs a backbone that reads their names: siglip for photos, or minilm "
                "for sentences. With any other, give examples of each class."
            )
        if isinstance(classes, str) or not isinstance(classes, Iterable):
            raise ValueError(f"classes must be a list of names or a dict, not {classes!r}.")
        descriptions = classes if isinstance(classes, Mapping) else {}
        texts = {label: descriptions.get(label) for label in listed(classes)}
        if not all(text is None or isinstance(text, str) for text in texts.values()):
            raise ValueError("Describe each class in one string, as in {'spam': 'an advert'}.")
        declared = tuple(dict.fromkeys([*self.declared, *texts]))
        described = {label: text for label, text in texts.items() if text}
        return self._replace(declared=declared)._with(described, embedder)

    def covering(self, labels: list[Any], embedder: Embedder) -> "ClassNames":
        """With a vector for each of these labels and no other. Only new names are embedded."""
        if not embedder.takes_text and _two_towers(embedder) is None:
            return self
        known = set(self.labels)
        new = {label: _worded(label, embedder) for label in labels if label not in known}
        found = self._with(new, embedder)
        places = {label: row for row, label in enumerate(found.labels)}
        assert found.vectors is not None
        vectors = found.vectors[[places[label] for label in labels]]
        return found._replace(labels=tuple(labels), vectors=vectors)

    def source(self, embedder: Embedder, counts: Tensor) -> Names | None:
        """The source for classes with these numbers of examples, if two or more have a name."""
        if self.vectors is None:
            return None
        _, which, copies = self.vectors.unique(dim=0, return_inverse=True, return_counts=True)
        named = self.vectors.any(1) & (copies[which] == 1)
        if len(lost := (~named & (counts == 0)).nonzero()):
            raise ValueError(
                f"The class {self.labels[int(lost[0])]!r} has no example, and no name that the "
                "backbone can read and tell from the others. Describe it in classes=, or add one."
            )
        if named.sum() < 2 and counts.all():
            return None
        vectors = self.vectors * named[:, None]
        if (place := _two_towers(embedder)) is None:
            return Names(vectors)
        return Names(vectors, sharpness=embedder.backbones[place].model.logit_scale.exp().item())

    def _with(self, texts: dict[Any, str], embedder: Embedder) -> "ClassNames":
        """These vectors and then those of the texts. A label's last one counts."""
        vectors = torch.zeros(len(texts), sum(embedder.widths))
        rows = [row for row, text in enumerate(texts.values()) if text]
        worded = [text for text in texts.values() if text]
        for part in spans(len(rows), _BATCH) if rows else ():
            vectors[rows[part]] = _embedded(worded[part], embedder)
        vectors = vectors if self.vectors is None else torch.cat([self.vectors, vectors])
        return self._replace(labels=(*self.labels, *texts), vectors=vectors)


def _worded(label: Any, embedder: Embedder) -> str:
    """`007.Parakeet_Auklet` is read as `Parakeet Auklet`. A label without letters is no name."""
    if not isinstance(label, str) or not any(map(str.isalpha, label)):
        return ""
    name = re.sub(r"^\d+\.(?!\d)", "", label).replace("_", " ").strip()
    return name if embedder.takes_text else f"a photo of {name}."


def _two_towers(embedder: Embedder) -> int | None:
    """The position of the first image backbone that reads text too, as SigLIP and CLIP do."""
    for place, backbone in enumerate(embedder.backbones):
        if all(hasattr(backbone.model, part) for part in ("text_model", "logit_scale")):
            return place if backbone.blueprint else None
    return None


def _embedded(texts: list[str], embedder: Embedder) -> Tensor:
    """`(n, D)`: the joined features of the texts, with zeros where they cannot be read."""
    if (place := _two_towers(embedder)) is None:
        return torch.cat([_as_sentences(texts, backbone) for backbone in embedder.backbones], 1)
    parts = [torch.zeros(len(texts), width) for width in embedder.widths]
    backbone = embedder.backbones[place]
    if definition := text_tokenizer(backbone.name, backbone.blueprint):
        parts[place] = _as_captions(texts, backbone, definition)
    return torch.cat(parts, 1)


def _as_sentences(texts: list[str], backbone: Any) -> Tensor:
    tokenizer = backbone.preprocess
    encodings = tokenizer.encode(texts)
    known = torch.tensor([tokenizer.knows(encoding) for encoding in encodings])
    return frozen_features(backbone, tokenizer.pad(encodings)).cpu().float() * known[:, None]


def _as_captions(texts: list[str], backbone: Any, definition: str) -> Tensor:
    """SigLIP was trained on lower-case text with no mask. Models like CLIP mask the padding."""
    tokenizers = require("tokenizers", extra="backbones", purpose="Reading the names of classes")
    encodings = tokenizers.Tokenizer.from_str(definition).encode_batch([*map(str.lower, texts)])
    inputs = {"input_ids": torch.tensor([one.ids for one in encodings])}
    if "siglip" not in backbone.model.config.model_type:
        inputs["attention_mask"] = torch.tensor([one.attention_mask for one in encodings])
    return frozen_features(backbone, inputs).cpu().float()
