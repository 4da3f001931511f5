"""scikit-learn's checks of an estimator, with cross-validation only where it could matter."""

import re

from sklearn.base import clone

_ABOUT_FOLDS = re.compile("weight|1sample|1feature|one_label|idempotent|pickle|overwrite")


def run(check, estimator):
    about_folds = _ABOUT_FOLDS.search(check.func.__name__)
    check(estimator if about_folds else clone(estimator).set_params(calibration=None))
