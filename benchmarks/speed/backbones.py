"""From photo files and sentences to answers, against a plain loop of each model's own library."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from sklearn.linear_model import LogisticRegression
from torch import nn

from belieftorch import FewShotClassifier
from belieftorch.backbones import ALIASES, Backbone, load_backbone
from belieftorch.runtime.precision import has_native_bfloat16
from benchmarks.speed.harness import Row, Settings, Side, compare

_BATCH_SIZE = 32
_COLOURS = ("red", "green", "blue", "yellow")
_TOPICS = ("my card is lost", "the rate for euros", "a refund is late", "the app will not open")
_FILLER = "and I would like to know what you can do about that before the end of this week"

Embed = Callable[[list[Any]], np.ndarray]


def run(settings: Settings) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder, torch.no_grad():
        paths = _photos(Path(folder), 8 if settings.quick else 96)
        rows = _beside("photos", "resnet18", "timm", _timm, paths, settings)
        if not settings.quick:
            rows += _beside("photos", "dinov2", "transformers", _transformers, paths[:32], settings)
            rows += _sentences(settings)
        return [*rows, *_memory(paths, settings)]


def _photos(folder: Path, count: int) -> list[Path]:
    """JPEG files of 500 × 375, whose class is their colour."""
    paths = [folder / f"{i}.jpg" for i in range(count)]
    for i, path in enumerate(paths):
        fractal = Image.effect_mandelbrot((500, 375), (-2, -1, 1 - i / count, 1), 30)
        ground = Image.new("RGB", fractal.size, _COLOURS[i % 4])
        Image.blend(fractal.convert("RGB"), ground, 0.7).save(path)
    return paths


def _sentences(settings: Settings) -> list[Row]:
    words = _FILLER.split()
    ends = np.random.default_rng(0).integers(len(words), size=512)
    texts = [" ".join([_TOPICS[i % 4], *words[:end]]) for i, end in enumerate(ends)]
    beside = partial(_beside, name="minilm", library="sentence-transformers", load=_encoder)
    return [
        *beside("sentences", inputs=texts, settings=settings),
        *beside("single sentences", inputs=texts[:64], settings=settings, singly=True),
    ]


def _beside(
    what: str,
    name: str,
    library: str,
    load: Callable[[torch.device], Embed],
    inputs: list[Any],
    settings: Settings,
    *,
    singly: bool = False,
) -> list[Row]:
    """Both sides learn four classes from the first inputs, and are timed on all of them."""
    known, labels = inputs[:32], np.arange(len(inputs[:32])) % 4
    model = FewShotClassifier(name, device=settings.device, progress=False).fit(known, labels)
    embed = load(settings.device)
    regression = LogisticRegression(C=100).fit(embed(known), labels)
    calls = [[one] for one in inputs] if singly else [inputs]

    def agree(ours: np.ndarray, theirs: np.ndarray) -> None:
        np.testing.assert_array_less((ours != theirs).mean(), 0.1)

    def theirs() -> np.ndarray:
        return np.concatenate([regression.predict(embed(call)) for call in calls])

    precision = "bfloat16" if has_native_bfloat16(settings.device) else "float32"
    return compare(
        f"{len(inputs)} {what} to answers, `{name}` in {precision}",
        lambda: np.concatenate([model.predict(call) for call in calls]),
        [Side(f"a loop of {library}", theirs, check=agree)],
        settings,
    )


def _batches(paths: list[Path]) -> Iterator[list[Image.Image]]:
    for start in range(0, len(paths), _BATCH_SIZE):
        yield [Image.open(path).convert("RGB") for path in paths[start : start + _BATCH_SIZE]]


def _timm(device: torch.device) -> Embed:
    import timm

    model = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0).eval().to(device)
    prepare = timm.data.create_transform(**timm.data.resolve_model_data_config(model))

    def embed(paths: list[Path]) -> np.ndarray:
        stacks = (torch.stack([*map(prepare, batch)]).to(device) for batch in _batches(paths))
        return torch.cat([*map(model, stacks)]).cpu().numpy()

    return embed


def _transformers(device: torch.device) -> Embed:
    from transformers import AutoImageProcessor, AutoModel

    model = AutoModel.from_pretrained(ALIASES["dinov2"]).to(device)
    prepare = AutoImageProcessor.from_pretrained(ALIASES["dinov2"])

    def embed(paths: list[Path]) -> np.ndarray:
        stacks = (prepare(batch, return_tensors="pt").to(device) for batch in _batches(paths))
        return torch.cat([model(**stack).pooler_output for stack in stacks]).cpu().numpy()

    return embed


def _encoder(device: torch.device) -> Embed:
    from sentence_transformers import SentenceTransformer

    return SentenceTransformer(ALIASES["minilm"], device=str(device)).encode


def _memory(paths: list[Path], settings: Settings) -> list[Row]:
    """One convolution stands in for the network, whose memory depends only on the batch."""
    backbone = Backbone(nn.Conv2d(3, 512, 1, 32), load_backbone("resnet18").preprocess, "small")
    model = FewShotClassifier(backbone, device=settings.device, progress=False)
    model.fit(paths[:8], np.arange(8) % 4)
    many = [paths[i % len(paths)] for i in range(20 if settings.quick else 10_000)]
    tenth = Side("a tenth of the photos", lambda: model.predict(many[::10]), share=0.1)
    work = f"{len(many):,} photos to answers, with one convolution as the backbone"
    return compare(work, lambda: model.predict(many), [tenth], settings, repeats=1)
