import pandas as pd
from sklearn.datasets import load_breast_cancer

from belieftorch import AttributeFusionClassifier
from benchmarks.accuracy import error_rate


def test_a_higher_rate_answers_more_and_each_rate_is_a_point():
    X, y = load_breast_cancer(return_X_y=True)
    model = AttributeFusionClassifier(1).fit(X[::2], y[::2])
    counts = pd.DataFrame(error_rate.measure(model, X[1::2], y[1::2], peers=False))
    found = error_rate.summary(counts.assign(data="cancer"))
    assert found.answered.is_monotonic_increasing
    assert 0 < found.wrong[error_rate.OURS, 0.1] < 10
    (line,) = error_rate.curves(found).axes[0].lines
    assert line.get_ydata().tolist() == found.wrong.dropna().tolist()
