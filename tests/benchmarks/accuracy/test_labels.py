from sklearn.datasets import load_iris

from benchmarks.accuracy import labels


def test_the_audit_of_iris_finds_the_planted_labels():
    X, y = load_iris(return_X_y=True)
    found = labels.scores(X, labels.with_wrong_labels(y, 0.2), y, "`audit`")
    assert found["AUROC"] > 95
    assert found["F1"] > 80
