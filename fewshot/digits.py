"""scikit-learn's handwritten digits, the data set that needs no download."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch

from belieftorch.io import FeatureSet, atomic_folder


def digits_file() -> Path:
    """The file of digits that ships with scikit-learn, found without its slow import."""
    spec = find_spec("sklearn")
    if spec is None or spec.origin is None:
        raise ImportError("The digits come with scikit-learn. Run `pip install scikit-learn`.")
    return Path(spec.origin).parent / "datasets" / "data" / "digits.csv.gz"


def read_digits() -> FeatureSet:
    """1,797 images of 8 × 8 pixels from 0 to 16, as ``(1797, 64)`` features."""
    table = torch.from_numpy(np.loadtxt(digits_file(), delimiter=",", dtype=np.float32))
    return FeatureSet(table[:, :-1].contiguous(), table[:, -1].long(), tuple(range(10)))


def write_digit_images(folder: Path) -> None:
    """Save the digits as class folders of PNG files, for a backbone to embed."""
    from PIL import Image

    features, labels, _ = read_digits()
    images = (features * (255 / 16)).byte().view(-1, 8, 8).numpy()
    with atomic_folder(folder) as staging:
        for row, (image, label) in enumerate(zip(images, labels.tolist(), strict=True)):
            (staging / str(label)).mkdir(exist_ok=True)
            Image.fromarray(image).save(staging / str(label) / f"{row:04}.png")
