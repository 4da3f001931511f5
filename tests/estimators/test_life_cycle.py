"""Whatever is done to a fitted estimator, it answers as a fresh one would, or it refuses."""

import copy
import pickle
import random

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.datasets import load_iris
from sklearn.exceptions import NotFittedError

import belieftorch as bt

X, Y = load_iris(return_X_y=True)
COMMON = {"reliability": [1.0, 0.8], "class_weight": [None, {0: 2.0}], "device": ["cpu", "auto"]}
NEIGHBORS = {**COMMON, "metric": ["cosine", "euclidean"], "standardize": [True, False]}
ESTIMATORS = {
    "beknn": (bt.BEKNNClassifier(), {**NEIGHBORS, "k_per_class": [1, 3]}),
    "eknn": (bt.EKNNClassifier(), {**NEIGHBORS, "gamma": [None, 2.0], "temperature": [1.0, 2.0]}),
    "attributes": (
        bt.AttributeFusionClassifier(n_components=1),
        {**COMMON, "rule": ["dempster", "cautious"], "n_components": [1, 2]},
    ),
    "sources": (
        bt.FusionClassifier({"sepal": [0, 1], "petal": [2, 3]}, calibration=None, random_state=0),
        {"reliability": [1.0, "auto"], "joint": [True, False]},
    ),
}


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("seed", range(2))
def test_any_sequence_of_steps(name, seed, tmp_path):
    template, values = ESTIMATORS[name]
    draw, rows = random.Random(seed), np.arange(0, 150, 3)
    model, compared = clone(template), 0
    if name != ("eknn", "attributes")[seed]:  # The others calibrate by the same code.
        model.set_params(calibration=None)
    model.fit(X[rows], Y[rows])
    for _ in range(12):
        step = draw.choice(["set", "set", "fit", "fit", "copy", "pickle", "save"])
        try:
            if step == "set":
                option = draw.choice(sorted(values))
                model.set_params(**{option: draw.choice(values[option])})
            elif step == "fit":
                rows = np.arange(draw.randrange(3), 150, 3)
                model.fit(X[rows], Y[rows])
            elif step == "save":
                bt.save(model, tmp_path / "model")
                model = bt.load(tmp_path / "model")
            else:
                model = (
                    copy.deepcopy(model) if step == "copy" else pickle.loads(pickle.dumps(model))
                )
            found = model.predict_proba(X[::10])
        except NotFittedError:
            continue
        expected = clone(model).fit(X[rows], Y[rows]).predict_proba(X[::10])
        np.testing.assert_allclose(found, expected, atol=1e-6)
        compared += 1
    assert compared
