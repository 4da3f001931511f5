"""`Kernel`, `Gaussian` and `Prior`, as users take them."""

import math

import numpy as np
import pytest
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.kernel_ridge import KernelRidge
from torch.nn.functional import one_hot
from torch.testing import assert_close

from belieftorch import Fusion
from belieftorch.sources import Gaussian, Kernel, Prior
from tests.heads.tuned.tables import accuracy, blobs, normal, xor

X, Y = blobs()
QUERY = blobs(30, seed=1)[0]
every_source = pytest.mark.parametrize("kind", [Kernel, Gaussian, Prior])


def logs(source, query=QUERY):
    return source.evidence(query).log_possibility


@pytest.mark.parametrize("width", [3, 80])
def test_the_kernel_is_ridge_regression_on_z_scores(width):
    x, query = (normal(rows, width, seed=rows) * torch.arange(1, width + 1) for rows in (90, 9))
    known, asked = ((t - x.mean(0)) / x.std(0, correction=0) for t in (x, query))
    ridge = KernelRidge(alpha=0.1, kernel="rbf", gamma=1 / width).fit(known, one_hot(Y) - 1 / 3)
    scores = 2 * ridge.predict(asked)
    found = logs(Kernel("gaussian", sharpness=2).fit(x, Y), query)
    np.testing.assert_allclose(found, scores - scores.max(1, keepdims=True), atol=1e-3)


def test_the_pooled_gaussian_is_linear_discriminant_analysis():
    x, y = blobs(3000)
    scores = LinearDiscriminantAnalysis().fit(x, y).decision_function(QUERY)
    expected = -2 * np.log1p((scores.max(1, keepdims=True) - scores) / 2)
    np.testing.assert_allclose(logs(Gaussian().fit(x, y)), expected, atol=0.01)


@pytest.mark.parametrize("source", [Kernel(centres=50), Gaussian("class")])
def test_they_find_an_interaction_inside_a_fusion(source):
    fusion = Fusion({"joint": source, "prior": Prior()}, reliability=1).fit(*xor(300, 0))
    assert accuracy(fusion, *xor(300, 0, seed=1)) > 0.8


def test_the_prior_of_a_batch_skips_padding():
    prior = Prior().fit(torch.zeros(2, 4, 1), torch.tensor([[0, 0, 0, 1], [1, 1, -1, -1]]))
    assert_close(logs(prior, torch.zeros(1, 1)).exp(), torch.tensor([[[1, 1 / 3]], [[0, 1.0]]]))


@every_source
def test_empty_classes_are_impossible_and_change_nothing(kind):
    numbers = torch.tensor([7, 5000, 100_000])
    source = kind().fit(X, numbers[Y])
    assert_close(logs(source)[:, numbers], logs(kind().fit(X, Y)))
    assert logs(source).isfinite().sum() == 3 * len(QUERY)


@every_source
def test_options_and_state_restore_it(kind):
    source = kind().fit(X, Y)
    loaded = kind(**source.options())
    with pytest.raises(RuntimeError, match="not fitted"):
        logs(loaded)
    loaded.load_state_dict(source.state_dict())
    assert torch.equal(logs(loaded), logs(source))


@every_source
def test_a_gpu_gives_the_same_evidence(kind, gpu):
    x = X.float().index_put((torch.arange(9), torch.tensor(0)), torch.tensor(math.nan))
    found = logs(kind().fit(x.to(gpu.device), Y.to(gpu.device)), x.to(gpu.device))
    assert_close(found.cpu(), logs(kind().fit(x, Y), x), atol=1e-3, rtol=0)


@pytest.mark.parametrize("kind", [Kernel, Gaussian])
def test_missing_values_weaken_the_evidence_and_bad_input_is_refused(kind):
    source = kind().fit(X, Y)
    assert (logs(source, QUERY * math.nan) == 0).all()
    with pytest.raises(ValueError, match="infinity"):
        logs(source, QUERY * math.inf)
    with pytest.raises(ValueError, match="3 features"):
        logs(source, QUERY[:, :2])
    with pytest.raises(ValueError, match="scaling cannot change"):
        source.scaling = "rank"
    with pytest.raises(ValueError, match="is categorical but holds"):
        kind(categorical=[0]).fit(X, Y)


def test_a_far_row_is_novel_to_the_kernel_however_uneven_the_classes():
    y = (torch.arange(90) < 9).long()
    x = normal(90, 3) + 8 * y[:, None]
    source = Kernel().fit(x, y)
    assert source.novelty_score(x).max() < 0.3
    assert source.novelty_score(x[:1] - 1000).item() == pytest.approx(1, abs=1e-3)
