"""Reading feature files, tables and image folders; downloading data; writing files safely."""

from typing import TYPE_CHECKING

from belieftorch.runtime.optional import lazy_exports

if TYPE_CHECKING:
    from belieftorch.io.archives import unpack_archive
    from belieftorch.io.atomic import atomic_folder, atomic_path, check_output
    from belieftorch.io.download import DownloadError, fetch_data
    from belieftorch.io.escaping import csv_cell
    from belieftorch.io.features import (
        FeatureSet,
        read_arrays,
        read_features,
        read_splits,
        write_features,
    )
    from belieftorch.io.images import ImageFolder, is_image, read_image, subfolders
    from belieftorch.io.locations import cache_dir, data_roots, file_lock, find_data
    from belieftorch.io.tables import read_table

__all__ = [
    "DownloadError",
    "FeatureSet",
    "ImageFolder",
    "atomic_folder",
    "atomic_path",
    "cache_dir",
    "check_output",
    "csv_cell",
    "data_roots",
    "fetch_data",
    "file_lock",
    "find_data",
    "is_image",
    "read_arrays",
    "read_features",
    "read_image",
    "read_splits",
    "read_table",
    "subfolders",
    "unpack_archive",
    "write_features",
]

_MODULES = {
    "archives": ("unpack_archive",),
    "atomic": ("atomic_folder", "atomic_path", "check_output"),
    "download": ("DownloadError", "fetch_data"),
    "escaping": ("csv_cell",),
    "features": ("FeatureSet", "read_arrays", "read_features", "read_splits", "write_features"),
    "images": ("ImageFolder", "is_image", "read_image", "subfolders"),
    "locations": ("cache_dir", "data_roots", "file_lock", "find_data"),
    "tables": ("read_table",),
}

__getattr__, __dir__ = lazy_exports(__name__, _MODULES)
