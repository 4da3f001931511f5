"""Train a backbone through BEKNN on episodes, and score it on classes that it never saw.

    python examples/finetune.py                       # a small network, on badly lit digits
    python examples/finetune.py --images photos --backbone resnet18

The first half of the classes is for training and the second half for scoring, unless
--novel-images gives a folder of other classes. All the images are held in memory.
"""

import argparse
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, nll_loss
from tqdm import trange

from belieftorch import BEKNN, BackboneClassifier
from belieftorch.backbones import load_backbone
from belieftorch.episodes import EpisodeSampler
from belieftorch.io import ImageFolder
from belieftorch.runtime.devices import resolve_device
from fewshot import datasets, evaluate
from fewshot.results import Result

Labelled = tuple[Tensor, Tensor]


def train(model: BackboneClassifier, data: Labelled, options: argparse.Namespace) -> None:
    """One episode a step. The loss is the head's own negative log-probability of the truth."""
    images, labels = data
    sampler = EpisodeSampler(labels, way=options.way, shot=3, query=3, seed=options.seed)
    truth = torch.arange(options.way).repeat_interleave(sampler.query)
    optimizer = torch.optim.Adam(
        [
            {"params": model.backbone.parameters(), "lr": options.lr},
            {"params": model.head.parameters(), "lr": 0.1},
        ]
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, options.steps)
    # An episode is too small and too narrow to estimate batch-norm statistics from.
    model.eval()
    for step in trange(options.steps, disable=None, leave=False):
        support, query = (rows[0] for rows in sampler.draw(step, step + 1))
        log_probabilities = model(images[query.flatten()], support=images[support])
        loss = nll_loss(log_probabilities, truth.to(log_probabilities.device))
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()


def score(model: BackboneClassifier, data: Labelled, options: argparse.Namespace) -> Result:
    """5-shot accuracy, on episodes that the seed keeps the same from call to call."""
    images, labels = data
    protocol = {"way": options.way, "query": 10, "episodes": 1000, "seed": options.seed}
    return evaluate({"beknn": BEKNN()}, model.embed(images), labels, **protocol)["beknn"]


def small_network() -> nn.Module:
    """Three convolutions from random weights. The classifier averages the last feature map."""
    return nn.Sequential(
        *(nn.Conv2d(1, 16, 3, padding=1), nn.ReLU()),
        *(nn.Conv2d(16, 32, 3, padding=1, stride=2), nn.ReLU()),
        nn.Conv2d(32, 64, 3, padding=1),
    )


def load_folder(path: str, backbone: nn.Module, size: int | None) -> Labelled:
    """Every image of a folder of class folders, preprocessed and, if asked, shrunk."""
    folder = ImageFolder(path, transform=backbone.preprocess)
    images = (folder[i][0][None] for i in range(len(folder)))
    if size:
        images = (interpolate(image, size, mode="bilinear", antialias=True) for image in images)
    return torch.cat(list(images)), torch.tensor(folder.labels)


def halve(data: Labelled) -> tuple[Labelled, Labelled]:
    """The first half of the classes, and the second."""
    images, labels = data
    first = labels <= labels.max() // 2
    return (images[first], labels[first]), (images[~first], labels[~first])


def badly_lit(images: Tensor) -> Tensor:
    """Give each image its own contrast and brightness, which a backbone must learn to ignore."""
    contrast, brightness = torch.rand(2, len(images), 1, 1, 1)
    return (0.5 + contrast) * images + brightness - 0.5


def with_rotations(data: Labelled) -> Labelled:
    """Each quarter turn of a character as a class of its own, as is usual on Omniglot.

    Five classes are too few to learn anything from that carries over to others.
    """
    images, labels = data
    turned = [images.rot90(turn, (-2, -1)) for turn in range(4)]
    return torch.cat(turned), torch.cat([4 * labels + turn for turn in range(4)])


def main(arguments: Sequence[str] | None = None) -> tuple[Result, Result]:
    """Print and return the accuracy on unseen classes, before training and after it."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--images", help="a folder of class folders; by default, the digits")
    parser.add_argument("--novel-images", help="a folder of other classes to score on")
    parser.add_argument("--backbone", default="resnet18", help="for --images")
    parser.add_argument("--size", type=int, help="shrink the images to this side, to save time")
    parser.add_argument("--way", type=int, default=5)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--lr", type=float, help="by default 1e-4 for --images, else 1e-3")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="auto")
    options = parser.parse_args(arguments)
    options.lr = options.lr or (1e-4 if options.images else 1e-3)
    torch.manual_seed(options.seed)

    if options.images:
        backbone = load_backbone(options.backbone)
        base = load_folder(options.images, backbone, options.size)
        if options.novel_images:
            novel = load_folder(options.novel_images, backbone, options.size)
        else:
            base, novel = halve(base)
    else:
        backbone, digits = small_network(), datasets.load("digits").novel
        base, novel = halve((badly_lit(digits.features.view(-1, 1, 8, 8) / 16), digits.labels))
        base = with_rotations(base)

    model = BackboneClassifier(backbone, BEKNN(learn_temperature=True))
    model.to(resolve_device(options.device))
    before = score(model, novel, options)
    train(model, base, options)
    after = score(model, novel, options)
    gain, interval = after.difference(before)
    print(
        f"{options.way}-way 5-shot accuracy on unseen classes: {before.accuracy:.1f}% before, "
        f"{after.accuracy:.1f}% after ({gain:+.1f} ± {interval:.1f} points)"
    )
    return before, after


if __name__ == "__main__":
    try:
        main()
    except (ValueError, OSError, ImportError) as error:
        raise SystemExit(f"error: {error}") from None
