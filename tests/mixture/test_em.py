import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.mixture import GaussianMixture
from torch.testing import assert_close

from belieftorch.mixture import Mixtures, em, fit_mixtures
from belieftorch.mixture.samples import recording_step, standardize
from belieftorch.mixture.starts import STARTS, start
from belieftorch.runtime import compiled
from tests.devices import Operations, fake_cuda

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def clusters(*shape, count=3):
    return torch.randn(shape, dtype=torch.float64) + 5 * torch.randint(count, shape)


def row(mixtures, index):
    return Mixtures(*(part[index] for part in mixtures))


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize(("tol", "max_iter"), [(0, 1), (0, 7), (3e-3, 2000), (1e-6, 2000)])
def test_matches_scikit_learn_from_the_same_start(count, tol, max_iter):
    values = clusters(4, 200)
    found = fit_mixtures(values, count, tol=tol, min_iter=0, max_iter=max_iter)
    for i, x in enumerate(values.numpy()):
        model = GaussianMixture(
            count,
            covariance_type="diag",
            tol=tol,
            max_iter=max_iter,
            reg_covar=0,
            weights_init=np.full(count, 1 / count),
            means_init=np.linspace(x.min(), x.max(), count)[:, None],
            precisions_init=np.full((count, 1), count**0.5 / x.var()),
        ).fit(x[:, None])
        np.testing.assert_allclose(found.weights[i], model.weights_, rtol=1e-8)
        np.testing.assert_allclose(found.means[i], model.means_[:, 0], rtol=1e-8)
        np.testing.assert_allclose(found.variances[i], model.covariances_[:, 0], rtol=1e-8)
        np.testing.assert_allclose(found.log_prob(values)[i], model.score_samples(x[:, None]))


def test_no_problem_stops_before_the_fewest_steps():
    values = clusters(5, 100)
    assert_close(fit_mixtures(values, 3, tol=1e9), fit_mixtures(values, 3, tol=0, max_iter=10))


def test_a_given_start_is_continued():
    values = clusters(5, 100)
    steps = {"tol": 0, "min_iter": 0}
    half = fit_mixtures(values, 3, max_iter=3, **steps)
    found = fit_mixtures(values, 3, init=half, max_iter=3, **steps)
    assert_close(found, fit_mixtures(values, 3, max_iter=6, **steps))


def test_one_gaussian_has_the_unbiased_variance():
    values = clusters(2, 3, 9)
    found = fit_mixtures(values, 1)
    assert_close(found.means, values.mean(-1, keepdim=True))
    assert_close(found.variances, values.var(-1, keepdim=True))


@pytest.mark.parametrize("init", STARTS)
@pytest.mark.parametrize("count", [1, 3])
def test_weights_masks_and_nan_are_repetition_and_omission(init, count):
    values, counts = clusters(90), torch.randint(3, (90,))
    expected = fit_mixtures(values.repeat_interleave(counts), count, init=init)
    assert_close(fit_mixtures(values, count, weights=counts, init=init), expected)
    kept = counts > 0
    expected = fit_mixtures(values[kept], count, init=init)
    wild = values.where(kept, 1e200)
    assert_close(fit_mixtures(wild, count, weights=kept, init=init), expected)
    assert_close(fit_mixtures(values.where(kept, math.nan), count, init=init), expected)


@pytest.mark.parametrize("init", STARTS)
def test_a_result_depends_on_neither_its_batch_nor_the_chunks(init, monkeypatch):
    values = clusters(3, 4, 80) * torch.rand(3, 4, 1).mul(20).exp()
    values[0, 1], values[1, 2] = 7, values[1, 2].div(values[1, 2].std()).round()
    mask = torch.arange(80) < torch.randint(20, 80, (3, 4, 1))
    options = {"init": init, "tol": 1e-5, "generator": 3}
    together = fit_mixtures(values, 3, weights=mask, **options)
    for index in np.ndindex(3, 4):
        assert_close(row(together, index), fit_mixtures(values[index][mask[index]], 3, **options))
    monkeypatch.setattr(em, "chunk_bytes", lambda device: 2000)
    assert_close(fit_mixtures(values, 3, weights=mask, **options), together)


@pytest.mark.parametrize("init", STARTS)
def test_every_start_finds_separate_clusters_without_the_global_generator(init):
    values = clusters(5, 600, count=2)
    before = torch.get_rng_state()
    found = fit_mixtures(values, 2, init=init, tol=1e-7)
    assert torch.equal(torch.get_rng_state(), before)
    assert (found.means.sort().values - torch.tensor([0, 5])).abs().max() < 0.3


def test_a_generator_varies_the_random_start():
    values, generator = clusters(100), torch.Generator().manual_seed(1)
    first, second = (fit_mixtures(values, 3, init="random", generator=generator) for _ in range(2))
    assert not torch.equal(first.means, second.means)


def test_a_collapse_gives_one_gaussian():
    counts = torch.cat([torch.zeros(60), torch.arange(5.0, 45)])
    found, single = fit_mixtures(counts, 2), fit_mixtures(counts, 1)
    assert found.weights.tolist() == [1, 0]
    assert_close(found.log_prob(counts), single.log_prob(counts))


def test_the_resolution_sets_what_counts_as_a_collapse():
    values = clusters(400, count=2).expand(2, -1)
    found = fit_mixtures(values, 2, resolution=torch.tensor([0.5, 1.5]))
    assert (found.weights > 0).sum(-1).tolist() == [2, 1]


def test_rounding_noise_is_not_a_recording_step():
    values = torch.tensor([0.1 + 0.2, 0.3, math.nan, 0.5, 1.0], dtype=torch.float64)
    assert recording_step(values).item() == pytest.approx(0.2)


@pytest.mark.parametrize(
    "values", [[0.0, 20001.0], [0.0] * 9 + [20001.0] * 9, [3.0], [1e30, -1e30, 0], [1e-30, 3e-30]]
)
def test_awkward_float32_samples_keep_positive_scales(values):
    found = fit_mixtures(torch.tensor(values), 2)
    assert (found.scales > 0).all()
    assert found.log_prob(torch.tensor(values)).abs().max() < 100


def test_a_problem_without_data_has_no_weight():
    found = fit_mixtures(torch.full((4,), math.nan), 2)
    assert found.weights.tolist() == [0, 0]
    assert found.log_prob(torch.zeros(1)).exp().item() == 0


@given(
    st.lists(st.floats(-1e6, 1e6, width=32).map(lambda x: round(x, 3)), min_size=1, max_size=30),
    st.sampled_from(STARTS),
)
def test_any_sample_gives_a_density_with_its_mean(values, init):
    values = torch.tensor(values, dtype=torch.float64)
    found = fit_mixtures(values, 3, init=init)
    assert found.weights.sum().item() == pytest.approx(1)
    assert (found.scales > 0).all()
    assert_close((found.weights * found.means).sum(), values.mean())


@pytest.mark.parametrize(("scale", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e9)])
def test_the_unit_and_the_origin_carry_through(scale, shift):
    values = clusters(6, 100)
    plain, moved = fit_mixtures(values, 3), fit_mixtures(values * scale + shift, 3)
    undone = Mixtures(moved.weights, (moved.means - shift) / scale, moved.scales / scale)
    assert_close(undone, plain, atol=1e-5, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.int64, torch.uint8])
def test_narrow_and_integer_values_are_fitted_in_float32(dtype):
    values = (clusters(100) * 8 + 40).to(dtype)
    assert_close(fit_mixtures(values, 3), fit_mixtures(values.float(), 3))


def test_the_gradient_is_that_of_the_steps_taken():
    values = clusters(2, 16, count=2).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: fit_mixtures(x, 2).log_prob(x), values, fast_mode=True
    )


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([1.0, math.inf], {}, "infinity"),
        ([], {}, "N above 0"),
        ([1.0, 2.0], {"n_components": 0}, "n_components"),
        ([1.0, 2.0], {"weights": torch.tensor([1, -1])}, "at least 0"),
        ([1.0, 2.0], {"weights": torch.ones(3)}, "broadcast"),
        ([1.0, 2.0], {"init": "k-means"}, "kmeans"),
        ([1.0, 2.0], {"init": Mixtures(*torch.ones(3, 3))}, "3 components"),
        ([1.0, 2.0], {"tol": -1}, "tol"),
    ],
)
def test_bad_input_is_named(values, options, message):
    with pytest.raises(ValueError, match=message):
        fit_mixtures(torch.tensor(values), **{"n_components": 2} | options)


@pytest.mark.parametrize("init", STARTS)
def test_steps_run_on_a_gpu_in_a_fixed_number_of_operations(init):
    counts = set()
    for shape in [(4, 20), (4000, 500)]:
        with fake_cuda(), Operations() as seen:
            values = torch.empty(shape, device="cuda")
            samples = standardize(values, torch.ones_like(values))
            floor = recording_step(values)[None]
            first = (part.T[..., None] for part in start(samples, 3, init, 0))
            state = em.Progress(*first, floor, floor > 0)
            state = em.advance(*samples[:2], state, floor, range(8, 10), em.Stopping())
        assert state.means.device.type == "cuda"
        counts.add(seen.count)
    assert len(counts) == 1


def test_finished_problems_are_dropped_and_reads_are_rare(monkeypatch):
    rounds, advance = [], em.advance

    def watched(scores, shares, state, floor, steps, stopping):
        rounds.append((len(scores), len(steps)))
        return advance(scores, shares, state, floor, steps, stopping)

    monkeypatch.setattr(em, "advance", watched)
    fit_mixtures(torch.cat([clusters(49, 200, count=2), clusters(1, 200, count=1)]), 2, tol=1e-6)
    assert rounds[0] == (50, 10)
    assert rounds[-1][0] == 1
    assert min(steps for _, steps in rounds) >= 3


@pytest.mark.parametrize("init", STARTS)
def test_a_gpu_agrees_with_the_cpu(gpu, init):
    values = clusters(20, 100).float()
    found = fit_mixtures(values.to(gpu.device), 3, init=init)
    assert_close(
        [part.cpu() for part in found], fit_mixtures(values, 3, init=init), atol=1e-4, rtol=1e-4
    )
    assert gpu.kind == "mps" or not gpu.counts.unordered
    with pytest.raises(ValueError, match="infinity"):
        fit_mixtures(torch.tensor([1, torch.inf]).to(gpu.device), 2)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_float32_fits_follow_the_scale_of_the_values(scale):
    values = clusters(5, 100).float()
    found, expected = fit_mixtures(values * scale, 3), fit_mixtures(values, 3)
    logs = found.log_prob(values * scale) + np.log(scale)
    assert_close(logs, expected.log_prob(values), atol=1e-2, rtol=0)


def test_compiled_steps_agree_and_serve_every_batch_size(graphs):
    for values in (clusters(9, 60), clusters(4, 33)):
        with compiled():
            found = fit_mixtures(values, 2, min_iter=0)
        assert_close(found, fit_mixtures(values, 2, min_iter=0))
    assert len(graphs) == 1
