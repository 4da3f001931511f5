import copy
from pathlib import Path

import numpy as np
import pytest
import torch
from hydra.utils import instantiate
from omegaconf import OmegaConf
from sklearn.covariance import shrunk_covariance
from sklearn.metrics import pairwise_distances
from sklearn.preprocessing import StandardScaler, normalize
from torch.testing import assert_close

from belieftorch.transforms import Center, Compose, Power, Sphere, Standardize, UnitLength, Whiten
from tests.devices import Operations, fake_cuda

CONF = Path(__file__).parents[2] / "conf"
LEARNED = {
    "center": Center,
    "standardize": Standardize,
    "sphere": Sphere,
    "whiten": Whiten,
    "whiten auto": lambda: Whiten("auto"),
    "chain": lambda: Compose([Power(), Center(), Whiten(0.3), UnitLength()]),
}
learned = pytest.mark.parametrize("make", LEARNED.values(), ids=LEARNED)


def samples(*batch, count=24, width=5):
    mixing = torch.randn(width, width, dtype=torch.float64)
    features = torch.randn(*batch, count, width, dtype=torch.float64) @ mixing + 3
    return features, torch.arange(count) % 3 * 500


def test_scaling_matches_scikit_learn():
    x, _ = samples()
    assert_close(Standardize().fit(x)(x).numpy(), StandardScaler().fit_transform(x))
    assert_close(Center().fit(x)(x).numpy(), StandardScaler(with_std=False).fit_transform(x))
    assert_close(UnitLength()(x).numpy(), normalize(x))


def test_standardize_leaves_missing_values_out():
    x, _ = samples()
    x[::3, 1] = torch.nan
    expected = StandardScaler().fit_transform(x)
    assert_close(Standardize().fit(x)(x).numpy(), expected, equal_nan=True)


def test_a_constant_feature_is_not_blown_up():
    x = torch.stack([torch.full((7,), 0.1), torch.arange(7.0)], -1)
    fitted = Standardize().fit(x)
    assert_close(fitted(torch.tensor([[1.1, 3.0]])), torch.tensor([[1.0, 0.0]]))


def test_power_keeps_the_sign_and_has_a_gradient_at_zero():
    x = torch.tensor([-1.0, 4.0, 0.0], requires_grad=True)
    result = Power(0.5)(x)
    result.sum().backward()
    assert result.tolist() == [-1, 2, 0]
    assert x.grad.tolist() == [0.5, 0.25, 0]


def test_unit_length_leaves_zeros_alone():
    x = torch.zeros(1, 3, requires_grad=True)
    result = UnitLength()(x)
    result.sum().backward()
    assert result.tolist() == [[0, 0, 0]]
    assert x.grad.isfinite().all()


def test_sphere_can_be_undone():
    x, _ = samples()
    lifted = Sphere(2.0).fit(x)(x)
    assert_close(lifted.norm(dim=-1), torch.ones_like(x[:, 0]))
    assert_close(lifted[:, :-1] / lifted[:, -1:] * 2 * x.square().mean().sqrt(), x)


@pytest.mark.parametrize(("shrinkage", "share"), [(0, 0), (0.4, 0.4), (1, 1), ("auto", 7.5 / 28.5)])
def test_whitening_gives_the_shrunk_mahalanobis_distance(shrinkage, share):
    x, labels = samples()
    within = sum(np.cov(x[labels == c].T) for c in labels.unique())
    covariance = shrunk_covariance(within / within.diagonal().mean(), share)
    expected = pairwise_distances(x, metric="mahalanobis", VI=np.linalg.inv(covariance))
    white = Whiten(shrinkage).fit(x, labels)(x)
    assert_close(torch.cdist(white, white).numpy(), expected, rtol=1e-5, atol=1e-7)


def test_whitening_survives_too_few_samples():
    x = torch.randn(4, 30)
    assert_close(Whiten().fit(x, torch.arange(4))(x), x)
    assert Whiten(0).fit(x)(x).isfinite().all()


@learned
def test_a_padded_batch_is_fitted_entry_by_entry(make):
    x, labels = samples(2)
    labels = labels.repeat(2, 1)
    labels[1, :7], x[1, :7] = -1, torch.nan
    query = torch.randn(2, 6, 5, dtype=torch.float64)
    expected = [make().fit(x[i, at:], labels[i, at:])(query[i]) for i, at in enumerate([0, 7])]
    assert_close(make().fit(x, labels)(query), torch.stack(expected))


@learned
def test_gradients_flow_through_the_fit(make):
    x, labels = samples(count=7, width=3)
    assert torch.autograd.gradcheck(lambda x: make().fit(x, labels)(x), x.requires_grad_())


@learned
def test_options_and_state_restore_it(make):
    x, labels = samples()
    fresh, fitted = make(), make().fit(x, labels)
    assert fitted.is_fitted
    assert not fresh.is_fitted
    for restored in (fresh, type(fitted)(**copy.deepcopy(fitted.options()))):
        restored.load_state_dict(fitted.state_dict())
        assert torch.equal(restored(x), fitted(x))


@learned
def test_precision_is_at_least_float32(make):
    x, labels = samples()
    expected = make().fit(x.half().float(), labels)(x.half().float())
    with torch.autocast("cpu", dtype=torch.bfloat16):
        assert torch.equal(make().fit(x.half(), labels)(x.half()), expected)


@learned
def test_misuse_is_named(make):
    with pytest.raises(RuntimeError, match="not fitted"):
        make()(torch.ones(2, 10))
    with pytest.raises(ValueError, match=r"width 10.*width 640"):
        make().fit(torch.randn(4, 10))(torch.ones(2, 640))
    with pytest.raises(ValueError, match="4 samples needs one integer label"):
        make().fit(torch.randn(4, 10), torch.arange(3))
    with pytest.raises(ValueError, match="at least one sample"):
        make().fit(torch.empty(0, 10))


@pytest.mark.parametrize(
    ("kind", "option", "word"),
    [(Power, 0, "exponent"), (Whiten, 1.5, "shrinkage"), (Compose, Center(), "list")],
)
def test_bad_options_are_refused(kind, option, word):
    with pytest.raises(ValueError, match=word):
        kind(option)


def everything():
    return Compose([Power(), Standardize(), Whiten("auto"), Sphere(), Center(), UnitLength()])


def test_fitting_stays_on_the_device():
    with fake_cuda():
        x = torch.empty(3, 12, 4, device="cuda")
        labels = torch.zeros(12, dtype=torch.int64, device="cuda")
        assert everything().fit(x, labels)(x).device.type == "cuda"
    counts = []
    for batch in (2, 9):
        x, labels = samples(batch)
        with Operations() as operations:
            everything().fit(x, labels)(x)
        counts.append((operations.count, operations.reads))
    assert counts[0] == counts[1] == (counts[0][0], 0)


@pytest.mark.parametrize("make", [everything, lambda: Whiten(0)])
@pytest.mark.parametrize("batch", [(), (3,)])
def test_a_gpu_agrees_with_the_cpu(gpu, make, batch):
    x, labels = samples(*batch)
    x = x.float()
    on_device = make().fit(x.to(gpu.device), labels)(x.to(gpu.device))
    assert_close(on_device.cpu(), make().fit(x, labels)(x), atol=1e-4, rtol=1e-4)
    assert gpu.kind == "mps" or not gpu.counts.unordered


@pytest.mark.parametrize("scale", [1e-30, 1e20, 1e37])
@pytest.mark.parametrize(
    ("kind", "degree"), [(Center, 1), (Standardize, 0), (UnitLength, 0), (Whiten, 1), (Power, 0.5)]
)
def test_transforms_follow_the_scale_of_the_features(kind, degree, scale):
    x, labels = torch.rand(500, 4) + 1, torch.arange(500) % 2
    found = kind().fit(x * scale, labels)(x * scale) / scale**degree
    assert_close(found, kind().fit(x, labels)(x), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("scale", [1e-30, 1e20])
def test_sphere_refuses_what_it_cannot_square_but_maps_any_query(scale):
    x = torch.rand(9, 4) + 1
    with pytest.raises(ValueError, match="too large or too small"):
        Sphere().fit(x * scale)
    assert_close(Sphere().fit(x)(x * scale).norm(dim=-1), torch.ones(9))


def test_every_configuration_builds():
    x, labels = samples()
    for name in ("center", "power", "simpleshot", "standardize", "unit_length", "whiten"):
        path = CONF / "transform" / f"{name}.yaml"
        assert instantiate(OmegaConf.load(path)).fit(x, labels)(x).shape == x.shape
    head = instantiate(OmegaConf.load(CONF / "head" / "simpleshot.yaml").simpleshot)
    assert head.transform.fitted_on == ("base", "val")
    unit = normalize(x - x.mean(0))
    means = np.stack([unit[labels == c].mean(0) for c in labels.unique()])
    expected = pairwise_distances(unit, means).argmin(1)
    assert head.fit(x, labels // 500).predict(x).tolist() == expected.tolist()
