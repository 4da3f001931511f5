"""Saved models: one safetensors file with a JSON description, and no pickle.

The file's tensors are named `0`, `1` and so on. Its metadata has `belieftorch_format` (2),
`belieftorch_version`, a `document` of at most 45 MB, and a `sha256` over the document and then each
tensor's name, dtype, shape and bytes. Format 1 differs only in some `state_dict` keys.

The document is `{"model": ..., "metadata": {...}}`. In it, null, booleans, numbers, text and lists
stand for themselves, and any other value is an object with one of these keys:

- `model`: its `class`, its constructor's `options`, and its `state_dict` or fitted `state`;
- `tensor`: a tensor's name;
- `folder`: a backbone's folder, from the home folder (`~/`) or from the file's (`./`);
- `tuple`, `dict` (as pairs), `slice`, and `array` (a dtype and a list);
- `bytes` (in hex), `date`, `datetime` and `decimal`, as text.
"""

from belieftorch.persistence.classes import register
from belieftorch.persistence.models import load, read_metadata, save

__all__ = ["load", "read_metadata", "register", "save"]
