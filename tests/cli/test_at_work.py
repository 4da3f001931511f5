"""The command's error rate, drift, groups and scores of a saved model."""

import pandas as pd
import pytest

import belieftorch


@pytest.mark.parametrize("options", ["--model fusion", "--source a=1-2 --source b=3-4"])
def test_predict_writes_the_frame_of_an_assessment(cli, iris, iris_csv, options):
    cli("fit", iris_csv, *options.split(), "-o", "m")
    model, written = belieftorch.load("m"), cli("predict", "m", iris_csv, "--max-error", 0.03).table
    report = model.report(iris) if "source" in options else None
    expected = model.assess(iris, max_error=0.03).to_frame(report)
    pd.testing.assert_frame_equal(written, expected, check_dtype=False, rtol=1e-3)
    assert 0.5 < written["accepted"].mean() < 1
