from .archives import unpack_archive
from .atomic import atomic_folder, atomic_path, check_output
from .download import DownloadError, fetch_data, transfer
from .escaping import csv_cell
from .features import (
    FeatureSet,
    read_arrays,
    read_features,
    read_splits,
    write_features,
)
from .images import ImageFolder, find_whites, is_image, read_image, subfolders
from .locations import cache_dir, data_roots, file_lock, find_data
from .tables import read_table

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
    "find_whites",
    "is_image",
    "read_arrays",
    "read_features",
    "read_image",
    "read_splits",
    "read_table",
    "subfolders",
    "transfer",
    "unpack_archive",
    "write_features",
]
