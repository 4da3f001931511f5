"""Labelled samples in one checked form. The names outside `__all__` are for the library's use."""

from belieftorch.support.base import Support
from belieftorch.support.base import as_working as as_working
from belieftorch.support.base import class_counts as class_counts
from belieftorch.support.base import class_means as class_means
from belieftorch.support.checks import check_query as check_query
from belieftorch.support.checks import common_batch as common_batch
from belieftorch.support.checks import labelled_rows
from belieftorch.support.checks import refuse_non_finite as refuse_non_finite
from belieftorch.support.reading import as_support
from belieftorch.support.reading import joined as joined
from belieftorch.support.reading import repeated as repeated
from belieftorch.support.reading import restored as restored
from belieftorch.support.soft_labels import hardened as hardened

__all__ = ["Support", "as_support", "labelled_rows"]
