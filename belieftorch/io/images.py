"""Images and folders of them."""

import io
import os
import re
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from belieftorch.io.pixels import Pixels, as_rgb, from_array, number_type, white_of
from belieftorch.io.splits import are_splits
from belieftorch.runtime.notices import warn

MAX_PIXELS = 120_000_000
#: Resizing by the short side, as a centre crop does, would make a thin strip enormous.
MAX_ASPECT = 200

_SUFFIXES = {
    *(".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp"),
    *(".ppm", ".pgm", ".pbm", ".avif", ".heic", ".heif"),
}
# Pillow knows more, but opens some, such as EPS, by running another program on them.
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "AVIF", "HEIF")
_SYSTEM_FOLDERS = ("__MACOSX", "__pycache__", "@eaDir", "$RECYCLE.BIN")
_ORIENTATION = 0x0112
# What sets an image upright, for each EXIF orientation from 2 to 8.
_TURNS = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
# What sets a mask's path apart from that of its photo, other than the suffix.
_MASK = re.compile(r"[_. -](mask|seg|gt)$|(^|(?<=/))(masks?|images?)/")


def read_image(path: Any, *, white: float | None = None) -> Image.Image:
    """An image as a viewer shows it: upright, in 8-bit RGB, and without transparency.

    The background is white, or grey if a tenth of the shape is nearly white.

    Args:
        path: A file's path, its bytes, or a binary file object.
        white: For more than 8 bits a channel, the value that is white, such as 4095 for 12 bits.
            By default it is found from this image alone.

    Raises:
        ValueError: It is damaged, in an unknown format, or too large. The message names the file.
    """
    whites = dict.fromkeys(("integer", "float"), white) if white else None
    return as_image(path, "that was given", partial(as_rgb, whites=whites))


def as_image(
    source: Any, name: str, convert: Callable[[Pixels], Image.Image] = as_rgb
) -> Image.Image:
    """A file, a Pillow image, or an array or tensor of pixels, as `read_image` gives a file.

    Args:
        source: The image.
        name: What an error calls an image that has no path.
        convert: Turns the decoded pixels into RGB.
    """
    try:
        image = convert(_decoded(content_of(source)))
    except Image.UnidentifiedImageError:
        cause = "it is not an image in a known format; convert it to JPEG or PNG"
    except Exception as error:  # Decoders raise many kinds for damaged data.
        cause = getattr(error, "strerror", None) or str(error).rstrip(".")
    else:
        image.info = {}  # It is upright now, and must not be turned again.
        return image
    shown = source if isinstance(source, str | os.PathLike) else name
    raise ValueError(f"Cannot read the image {shown}: {cause}.")


def content_of(source: Any) -> Any:
    """The bytes of a file object, from its start. Anything else is returned as it is."""
    if isinstance(source, bytearray | memoryview):
        return bytes(source)
    if not hasattr(source, "read"):
        return source
    with suppress(AttributeError, OSError):  # A pipe or a download cannot go back.
        source.seek(0)
    return source.read()


def find_whites(sources: Iterable[Any]) -> dict[str, float]:
    """The value that is white in these images of more than 8 bits, by their type of number.

    That is the first of 1, 3, 15, 63, 255, 1023, 4095, ... that holds all but 0.01% of the pixels
    of the brightest image. On this one scale a dark image stays dark. No other image is decoded.

    Example:
        >>> find_whites([Image.new("I;16", (8, 8), shade) for shade in (200, 3000)])
        {'integer': 4095.0}
    """
    whites: dict[str, float] = {}
    for source in sources:
        with suppress(Exception):  # An image that cannot be read is named when its turn comes.
            if _is_deep(source := content_of(source)):
                values = np.asarray(_decoded(source))
                kind = number_type(values)
                whites[kind] = max(white_of(values), whites.get(kind, 0))
    return whites


def _opened(file: Any) -> Any:
    Image.init()
    file = io.BytesIO(file) if isinstance(file, bytes) else os.path.expanduser(file)  # noqa: PTH111
    return Image.open(file, formats=[name for name in _FORMATS if name in Image.OPEN])


def _is_deep(source: Any) -> bool:
    if isinstance(source, Image.Image):
        return source.mode[0] in "IF"
    if not isinstance(source, str | os.PathLike | bytes):
        return str(source.dtype).endswith("uint16")
    if not isinstance(source, bytes) and Path(source).suffix.lower() in (".jpg", ".jpeg"):
        return False  # This saves opening most photos.
    with _opened(source) as image:
        return _is_deep(image) or bool(_low_byte_tiles(image))


def _decoded(source: Any) -> Pixels:
    if isinstance(source, Image.Image):
        return _upright(source)
    if not isinstance(source, str | os.PathLike | bytes):
        pixels = from_array(source)
        return pixels if isinstance(pixels, np.ndarray) else _upright(pixels)
    with _opened(source) as image:
        low_bytes, pixels = _low_byte_tiles(image), _upright(image)
    if not low_bytes:
        return pixels
    with _opened(source) as image:
        image.tile = low_bytes
        return np.asarray(pixels, np.uint16) * 256 + np.asarray(_upright(image))


def _low_byte_tiles(image: Any) -> list[Any]:
    """Pillow keeps the high bytes of 16-bit colour. The other byte order gives the low ones."""
    tiles = []
    for tile in image.tile:
        layout, *others = tile[3] if isinstance(tile[3], tuple) else (tile[3],)
        if not re.fullmatch("RGB[AX]?;16[BLN]", str(layout)):
            return []
        order = sys.byteorder[0].upper() if layout[-1] == "N" else layout[-1]
        swapped = layout[:-1] + {"B": "L", "L": "B"}[order]
        tiles.append(tile._replace(args=(swapped, *others)))
    return tiles


def _upright(image: Image.Image) -> Pixels:
    width, height = image.size
    if width * height > MAX_PIXELS or max(image.size) > MAX_ASPECT * min(image.size):
        raise ValueError(
            f"it has {width} × {height} pixels, and the limits are {MAX_PIXELS:,} in all "
            f"and sides of {MAX_ASPECT} to 1"
        )
    image.load()
    # Pillow's exif_transpose writes every tag again, and fails on one of an unexpected type.
    if (turn := _TURNS.get(image.getexif().get(_ORIENTATION, 1))) is not None:
        image = image.transpose(turn)
    return np.atleast_3d(np.asarray(image)) if _is_deep(image) else image


def is_image(path: Path) -> bool:
    """Whether a file is named like an image, and is not hidden."""
    return path.suffix.lower() in _SUFFIXES and _visible(path.name)


def subfolders(folder: Path) -> list[Path]:
    """The folders in a folder, sorted, without those that a system or an editor left there."""
    with os.scandir(folder) as entries:
        return [
            folder / n for n in sorted(e.name for e in entries if e.is_dir() and _visible(e.name))
        ]


def find_files(folder: str | os.PathLike[str]) -> list[Path]:
    """Every file under a folder, sorted. Links are followed, and hidden folders left out."""
    found: list[Path] = []
    seen = set()
    for parent, folders, files in os.walk(_existing(folder), onerror=_raise, followlinks=True):
        folders[:] = sorted(filter(_visible, folders))
        if (real := os.path.realpath(parent)) in seen:
            folders.clear()
            continue
        seen.add(real)
        found += (Path(parent, name) for name in sorted(files))
    return found


def find_images(folder: str | os.PathLike[str], pattern: str | None = None) -> list[Path]:
    """Every image under a folder, at any depth, in the same order on every system.

    A `pattern` such as `*.jpg` keeps those whose path ends like it, in any case.
    """
    found = filter(is_image, find_files(folder))
    ending = f"*/{pattern or '*'}".lower()
    return [path for path in found if fnmatchcase(f"/{path.as_posix()}".lower(), ending)]


def find_examples(folder: Path, pattern: str | None) -> list[Path]:
    """The images of one class. Without a pattern, a photo that has a mask beside it is refused."""
    paths = find_images(folder, pattern)
    first: dict[str, Path] = {}
    for path in () if pattern else paths:
        name = _MASK.sub("", path.relative_to(folder).with_suffix("").as_posix())
        if (other := first.setdefault(name, path)) != path:
            raise ValueError(
                f"{other} and {path} look like a photo and its mask or copy, and only one is an "
                "example. Move the others away, or choose by a pattern: --pattern '*.jpg', or in "
                "Python ImageFolder(folder, pattern='*.jpg'). The pattern '*' takes every image."
            )
    return paths


class ImageFolder:
    """A folder with one folder of images for each class, as a data set for a `DataLoader`.

    Args:
        root: The folder of class folders.
        transform: Applied to each image, such as a backbone's `preprocess`.
        pattern: Which files are examples, such as `*.jpg` where each photo has a PNG mask.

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
        pattern: str | None = None,
    ) -> None:
        self.root = _existing(root)
        self.transform = transform
        found = {folder.name: find_examples(folder, pattern) for folder in subfolders(self.root)}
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
            warn(f"Left out of {root}: {', '.join(left_out)}.")

    @cached_property
    def whites(self) -> dict[str, float]:
        """What is white in this folder's images of more than 8 bits. It can be set."""
        return find_whites(self.paths)

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> tuple[Any, int]:
        # An image of 8 bits needs no scale, so only a deep one makes the folder look for it.
        image = as_image(self.paths[index], "", self._as_rgb)
        return self.transform(image) if self.transform else image, self.labels[index]

    def _as_rgb(self, pixels: Pixels) -> Image.Image:
        return as_rgb(pixels, self.whites if isinstance(pixels, np.ndarray) else None)


def _visible(name: str) -> bool:
    return not name.startswith(".") and name not in _SYSTEM_FOLDERS


def _existing(folder: str | os.PathLike[str]) -> Path:
    path = Path(os.path.expanduser(folder))  # noqa: PTH111
    if not path.is_dir():
        raise FileNotFoundError(f"There is no folder of images at {path.absolute()}.")
    return path


def _raise(error: OSError) -> None:
    raise error
