"""Images and folders of them."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps

from belieftorch.io.splits import are_splits

MAX_PIXELS = 120_000_000
#: Backbones resize by the short side, which would make a thin strip enormous.
MAX_ASPECT = 200

_SUFFIXES = {
    *(".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp"),
    *(".ppm", ".pgm", ".pbm", ".avif", ".heic", ".heif"),
}
# Pillow knows more, but opens some, such as EPS, by running another program on them.
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "AVIF", "HEIF")
_CHANNELS = (1, 3, 4)
# Bicubic resizing of a float image can leave values this far outside 0 to 1.
_OVERSHOOT = 0.1
# No pixel lies this many standard deviations from the mean.
_MOST_NORMALISED = 8
_SYSTEM_FOLDERS = ("__MACOSX", "__pycache__", "@eaDir", "$RECYCLE.BIN")


def read_image(path: str | os.PathLike[str]) -> Image.Image:
    """An image as a viewer shows it: upright, in 8-bit RGB, with white behind any transparency.

    Raises:
        ValueError: It is damaged, in an unknown format, or too large. The message names the file.
    """
    Image.init()
    try:
        with Image.open(path, formats=[name for name in _FORMATS if name in Image.OPEN]) as image:
            return _as_shown(image)
    except Image.UnidentifiedImageError:
        cause = "it is not an image in a known format; convert it to JPEG or PNG"
    except Exception as error:  # Decoders raise many kinds for damaged data.
        cause = getattr(error, "strerror", None) or str(error).rstrip(".")
    raise ValueError(f"Cannot read the image {path}: {cause}.")


def as_image(source: Any, name: str) -> Image.Image:
    """A path, a Pillow image, or an array or tensor of pixels, as `read_image` gives a file.

    Args:
        source: An array is `(H, W)`, `(H, W, C)` or `(C, H, W)` with C 1, 3 or 4. Its values run
            from 0 to 255, or from 0 to 1 if they are floats and none is larger.
        name: What an error calls an image that has no path.
    """
    if isinstance(source, str | os.PathLike):
        return read_image(os.path.expanduser(source))  # noqa: PTH111
    try:
        return _as_shown(source if isinstance(source, Image.Image) else _from_pixels(source))
    except (OSError, TypeError, ValueError) as error:
        raise ValueError(f"Cannot read the image {name}: {str(error).rstrip('.')}.") from None


def is_normalised(source: Any) -> bool:
    """Whether this is a backbone's input already: floats `(3, H, W)` that are no pixel values."""
    if getattr(source, "ndim", 0) != 3 or len(source) != 3:
        return False
    values = _as_array(source)
    if values.dtype.kind != "f" or not values.size or not np.abs(values).max() < _MOST_NORMALISED:
        return False
    return bool(
        values.min() < -_OVERSHOOT or (values.max() > 1 + _OVERSHOOT and (values % 1).any())
    )


def _as_array(source: Any) -> np.ndarray:
    if hasattr(source, "detach"):
        return (source.float() if source.is_floating_point() else source).numpy(force=True)
    return np.asarray(source)


def _from_pixels(source: Any) -> Image.Image:
    values = _as_array(source)
    if values.ndim == 3 and values.shape[-1] not in _CHANNELS and len(values) in _CHANNELS:
        values = values.transpose(1, 2, 0)
    shaped = values.ndim == 2 or (values.ndim == 3 and values.shape[-1] in _CHANNELS)
    if values.dtype.kind not in "biuf" or not shaped or not values.size:
        found = f"has the shape {values.shape}" if values.ndim else f"is {source!r:.40}"
        raise ValueError(f"it {found}, where a path, a Pillow image or (H, W, 3) pixels are needed")
    white = 65535 if values.dtype == np.uint16 else 255
    if values.dtype.kind in "bf" and values.max() <= 1 + _OVERSHOOT:
        white = 1
    if not -_OVERSHOOT <= values.min() / white <= values.max() / white <= 1 + _OVERSHOOT:
        raise ValueError("its values are neither all from 0 to 1 nor all from 0 to 255")
    if values.dtype != np.uint8:
        values = (values.astype(np.float32) * (255 / white)).round().clip(0, 255).astype(np.uint8)
    return Image.fromarray(values[..., 0] if values.shape[2:] == (1,) else values)


def _as_shown(image: Image.Image) -> Image.Image:
    width, height = image.size
    if width * height > MAX_PIXELS or max(image.size) > MAX_ASPECT * min(image.size):
        raise ValueError(
            f"it has {width} × {height} pixels, and the limits are {MAX_PIXELS:,} in all "
            f"and sides of {MAX_ASPECT} to 1"
        )
    return _as_rgb(ImageOps.exif_transpose(image))


def _as_rgb(image: Image.Image) -> Image.Image:
    if image.mode[0] in "IF":
        # Pillow would clip these to 255, which turns a 16-bit scan white.
        values = np.asarray(image, dtype=np.float32)
        ranges = (65535,) if image.mode.startswith("I;16") else (1, 255, 65535)
        white = next((top for top in ranges if values.max() <= top), values.max())
        image = Image.fromarray((values * (255 / white)).round().clip(0, 255).astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")


def is_image(path: Path) -> bool:
    """Whether a file is named like an image, and is not hidden."""
    return path.suffix.lower() in _SUFFIXES and _visible(path.name)


def subfolders(folder: Path) -> list[Path]:
    """The folders in a folder, sorted, without those that a system or an editor left there."""
    with os.scandir(folder) as entries:
        return [
            folder / n for n in sorted(e.name for e in entries if e.is_dir() and _visible(e.name))
        ]


def find_images(folder: str | os.PathLike[str]) -> list[Path]:
    """Every image under a folder, at any depth, in the same order on every system."""
    found: list[Path] = []
    seen = set()
    for parent, folders, files in os.walk(_existing(folder), onerror=_raise, followlinks=True):
        folders[:] = sorted(filter(_visible, folders))
        if (real := os.path.realpath(parent)) in seen:
            folders.clear()
            continue
        seen.add(real)
        found += filter(is_image, (Path(parent, name) for name in sorted(files)))
    return found


class ImageFolder:
    """A folder with one folder of images for each class, as a data set for a `DataLoader`.

    Args:
        root: The folder of class folders.
        transform: Applied to each image, such as a backbone's `preprocess`.

    Attributes:
        classes: The names of the class folders that hold images, sorted.
        paths: Every image, class by class.
        labels: The position in `classes` of each image's class.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as root:
        ...     for colour in "red", "blue":
        ...         Path(root, colour).mkdir()
        ...         Image.new("RGB", (8, 8), colour).save(Path(root, colour, "1.png"))
        ...     ImageFolder(root).classes
        ['blue', 'red']
    """

    def __init__(
        self,
        root: str | os.PathLike[str],
        *,
        transform: Callable[[Image.Image], Any] | None = None,
    ) -> None:
        self.root = _existing(root)
        self.transform = transform
        found = {folder.name: find_images(folder) for folder in subfolders(self.root)}
        self.classes = [name for name, paths in found.items() if paths]
        self.paths = [path for name in self.classes for path in found[name]]
        self.labels = [label for label, name in enumerate(self.classes) for _ in found[name]]
        if not self.classes:
            raise ValueError(
                f"{root} has no class folders with images in them. Arrange the images as "
                f"{self.root / '<class>' / '<image>.jpg'}."
            )
        if are_splits(self.classes):
            train = next((n for n in self.classes if "train" in n.lower()), self.classes[0])
            raise ValueError(
                f"{root} holds the parts of a data set ({', '.join(self.classes)}), not classes. "
                f"Give one of them, such as {self.root / train}."
            )
        left_out = [f"{name}/ (no images)" for name, paths in found.items() if not paths]
        if loose := sum(is_image(path) and path.is_file() for path in self.root.iterdir()):
            left_out.append(f"{loose} images outside any class folder")
        if left_out:
            warnings.warn(f"Left out of {root}: {', '.join(left_out)}.", stacklevel=2)

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> tuple[Any, int]:
        image = read_image(self.paths[index])
        return self.transform(image) if self.transform else image, self.labels[index]


def _visible(name: str) -> bool:
    return not name.startswith(".") and name not in _SYSTEM_FOLDERS


def _existing(folder: str | os.PathLike[str]) -> Path:
    path = Path(folder).expanduser()
    if not path.is_dir():
        raise FileNotFoundError(f"There is no folder of images at {path.absolute()}.")
    return path


def _raise(error: OSError) -> None:
    raise error
