"""Pixel values of any range, as 8-bit RGB.

A deep image has more than 8 bits a channel: 16-bit or 32-bit integers, or floats. Its file does not
say which value is white, since a 12-bit camera writes 0 to 4095 into 16 bits. So white is found
from the values, and the images of one model share it.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from PIL import Image

#: An 8-bit Pillow image, or the values `(H, W, C)` of a deep one.
Pixels = Image.Image | np.ndarray

_CHANNELS = (1, 3, 4)
# Bicubic resizing of a float image can leave values this far outside 0 to 1.
_OVERSHOOT = 0.1
# No pixel lies this many standard deviations from the mean.
_MOST_NORMALISED = 8
# The share of pixels that may be hot, and so set no scale, and the share that may be clipped.
_HOT, _CLIPPED = 1e-4, 0.01
# Floats that stay below this would have under four grey levels on a scale of 0 to 1.
_FAINT = 1 / 64
# A shape needs a darker background than white if this share of it is above this grey level.
_PALE_SHARE, _PALE = 0.1, 230


def as_rgb(pixels: Pixels, whites: Mapping[str, float] | None = None) -> Image.Image:
    """The picture in 8-bit RGB, with white behind any transparency, or grey behind a pale shape.

    Args:
        pixels: The image.
        whites: The value that is white in deep images, by their `number_type`. An image of another
            type gets its own `white_of`.
    """
    if isinstance(pixels, np.ndarray):
        pixels = _scaled(pixels, (whites or {}).get(number_type(pixels)) or white_of(pixels))
    if pixels.has_transparency_data:
        pixels = pixels.convert("RGBA")
        opacity = np.asarray(pixels.getchannel("A"))
        pale = opacity[np.asarray(pixels.convert("L")) > _PALE].sum() > _PALE_SHARE * opacity.sum()
        behind = Image.new("RGBA", pixels.size, "grey" if pale else "white")
        pixels = Image.alpha_composite(behind, pixels)
    return pixels.convert("RGB")


def number_type(values: np.ndarray) -> str:
    """`"float"` or `"integer"`. Deep images of the two types have scales of their own."""
    return "float" if values.dtype.kind == "f" else "integer"


def white_of(values: np.ndarray) -> float:
    """The first of 1, 3, 15, 63, 255, 1023, 4095, ... that holds all but a few hot pixels."""
    brightest = values[..., :3].max(2)
    if not (finite := brightest[np.isfinite(brightest)]).size:
        raise ValueError("none of its values is a finite number")
    peak = float(np.quantile(finite, 1 - _HOT, method="lower"))
    if number_type(values) == "float":
        peak /= 1 + _OVERSHOOT
    if 0 < peak < _FAINT:
        return 4.0 ** math.ceil(math.log2(peak) / 2)
    return 1.0 if peak <= 1 else 4.0 ** math.ceil(math.log2(peak + 1) / 2) - 1


def _scaled(values: np.ndarray, white: float) -> Image.Image:
    shades = values.astype(np.float32) / white
    shades[..., 3:] *= white / 65535  # Opacity always has the full range.
    if (shades < -_OVERSHOOT).mean() > _CLIPPED:
        raise ValueError("its values are negative, so rescale all of your images to 0 to 1")
    if (shades > 1 + _OVERSHOOT).mean() > _CLIPPED:
        raise ValueError(
            f"its values go far past {white:g}, which is white in the model's other images. Fit "
            "the model again with an image this bright among them"
        )
    return _eight_bit(np.nan_to_num(shades))


def _eight_bit(shades: np.ndarray) -> Image.Image:
    return _from_bytes((shades.clip(0, 1) * 255).round().astype(np.uint8))


def _from_bytes(values: np.ndarray) -> Image.Image:
    return Image.fromarray(values[..., 0] if values.shape[2] == 1 else values)


def from_array(source: Any) -> Pixels:
    """An array or a tensor `(H, W)`, `(H, W, C)` or `(C, H, W)`, with C 1, 3 or 4.

    Its values run from 0 to 255, or from 0 to 1 if they are floats and none is larger. An array
    of `uint16` is a deep image.
    """
    values = _as_array(source)
    if values.ndim == 3 and values.shape[-1] not in _CHANNELS and len(values) in _CHANNELS:
        values = values.transpose(1, 2, 0)
    shaped = values.ndim == 2 or (values.ndim == 3 and values.shape[-1] in _CHANNELS)
    if values.dtype.kind not in "biuf" or not shaped or not values.size:
        found = f"has the shape {values.shape}" if values.ndim else f"is {source!r:.40}"
        raise ValueError(f"it {found}, where a file, a Pillow image or (H, W, 3) pixels are needed")
    values = np.atleast_3d(values)
    if values.dtype == np.uint16:
        return values
    if values.dtype == np.uint8:
        return _from_bytes(values)
    white = 1 if values.dtype.kind in "bf" and values.max() <= 1 + _OVERSHOOT else 255
    if not -_OVERSHOOT <= values.min() / white <= values.max() / white <= 1 + _OVERSHOOT:
        raise ValueError("its values are neither all from 0 to 1 nor all from 0 to 255")
    return _eight_bit(values.astype(np.float32) / white)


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
