"""The file of labels that is read along with a bare array of features."""

import re
from pathlib import Path


def labels_beside(path: Path) -> Path | None:
    """``labels.npy`` for ``features.npy``, ``y.npy`` for ``X.npy`` and so on, if it exists."""
    stems = [
        f"{path.stem}_labels",
        re.sub(r"(?i)features|feats|embeddings", "labels", path.stem),
        *(re.sub(r"(?i)(?<![a-z])x(?![a-z])", y, path.stem) for y in "yY"),
    ]
    files = (path.with_stem(stem) for stem in stems if stem != path.stem)
    return next((file for file in files if file.is_file()), None)
