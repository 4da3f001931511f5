import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_dir
from hydra.utils import instantiate
from sklearn.linear_model import LogisticRegression
from torch.nn.functional import cross_entropy, normalize
from torch.testing import assert_close

from fewshot import EpisodeSampler, evaluate
from fewshot.baselines import BDCSPN, PTMAP, TIM, LaplacianShot, Logistic
from fewshot.datasets import load
from fewshot.launch import CONF

X, Y, _ = load("digits").novel
QUICK = {
    "pt_map": lambda: PTMAP(steps=3),
    "tim": lambda: TIM(steps=5, step_size=1e-2),
    "alpha_tim": lambda: TIM(steps=5, step_size=1e-2, alpha=None),
    "laplacian_shot": LaplacianShot,
    "bd_cspn": BDCSPN,
    "logistic": Logistic,
}
each_baseline = pytest.mark.parametrize("make", QUICK.values(), ids=QUICK)


def episodes(count=3, way=4, shot=2, query=5, dtype=torch.float64):
    drawn = EpisodeSampler(Y, way=way, shot=shot, query=query).draw(0, count)
    return X[drawn.query.flatten(1)].to(dtype), X[drawn.support].to(dtype)


def one_by_one(method, query, support):
    labels = torch.arange(support.shape[1]).repeat_interleave(support.shape[2])
    answers = []
    for queries, rows in zip(query, support.flatten(1, 2), strict=True):
        method.process_support_set(rows, labels)
        answers.append(method(queries))
    return torch.stack(answers)


@pytest.fixture(scope="module")
def easyfsl():
    return pytest.importorskip("easyfsl.methods")


@pytest.mark.parametrize("shot", [1, 3])
def test_bd_cspn_and_laplacian_shot_are_easyfsls(easyfsl, shot):
    query, support = episodes(shot=shot, dtype=torch.float32)
    options = {"feature_centering": X.mean(0), "feature_normalization": 2}
    cosines = one_by_one(easyfsl.BDCSPN(**options), query, support)
    assert_close(BDCSPN().adapt((X, Y))(query, support) / 10, cosines)
    expected = one_by_one(easyfsl.LaplacianShot(**options), query, support)
    found = LaplacianShot().adapt((X, Y))(query, support).exp()
    assert_close(found, expected, atol=2e-3, rtol=0)  # easyfsl stops early.


def test_pt_map_is_easyfsls_on_the_papers_transform(easyfsl):
    class Prepared(easyfsl.PTMAP):
        def compute_features(self, rows):  # easyfsl's own does not centre.
            rows = normalize(rows.sqrt(), dim=1)
            return normalize(rows - rows.mean(0), dim=1)

    query, support = episodes(count=1)
    expected = one_by_one(Prepared(fine_tuning_steps=20), query, support)
    assert_close(PTMAP()(query, support).exp(), expected, atol=5e-3, rtol=0)


@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
def test_tim_is_easyfsls(easyfsl, metric):
    options = {"temperature": 15, "cross_entropy_weight": 0.1, "feature_normalization": 2}
    theirs = easyfsl.TIM(fine_tuning_steps=30, fine_tuning_lr=1e-2, use_softmax=True, **options)
    if metric == "euclidean":
        theirs.cosine_distance_to_prototypes = lambda x: (
            -(theirs.l2_distance_to_prototypes(x) ** 2) / 2
        )
    query, support = episodes()
    found = TIM(metric=metric, steps=30, step_size=1e-2)(query, support).softmax(-1)
    assert_close(found, one_by_one(theirs, query, support), atol=1e-6, rtol=0)


@pytest.mark.parametrize(("shot", "alpha"), [(1, 2), (5, 7)])
def test_alpha_tim_minimises_its_loss_as_autograd_does(shot, alpha):
    query, support = (normalize(rows[0], dim=-1) for rows in episodes(shot=shot))
    weights = support.mean(1).requires_grad_()
    adam = torch.optim.Adam([weights], 1e-2)

    def logits(rows):
        return -7.5 * (rows[:, None] - weights).square().sum(-1)

    def entropy(p):
        return (1 - (p**alpha).sum(-1)) / (alpha - 1)

    for _ in range(30):
        p = logits(query).softmax(-1)
        fit = cross_entropy(logits(support.flatten(0, 1)), torch.arange(4 * shot) // shot)
        adam.zero_grad()
        (fit - entropy(p.mean(0)) + entropy(p).mean()).backward()
        adam.step()
    head = TIM(alpha=None, cross_entropy_weight=1, conditional_weight=1, steps=30, step_size=1e-2)
    assert_close(head(query, support).softmax(-1), logits(query).softmax(-1), atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("way", "shot", "c"), [(2, 3, 10), (5, 1, 1), (5, 5, 100), (10, 12, 1000), (10, 2, 0.01)]
)
def test_logistic_is_scikit_learns(way, shot, c):
    query, support = episodes(2, way, shot, dtype=torch.float32)
    model, labels = LogisticRegression(C=c, tol=1e-9, max_iter=5000), np.arange(way).repeat(shot)
    unit = (normalize(rows.double(), dim=-1).numpy() for rows in (query, support.flatten(1, 2)))
    expected = np.stack([model.fit(s, labels).predict_proba(q) for q, s in zip(*unit, strict=True)])
    assert np.abs(Logistic(c=c)(query, support).softmax(-1).numpy() - expected).max() < 1e-3


@each_baseline
def test_an_episode_depends_on_neither_its_batch_nor_its_order(make):
    query, support = episodes(4)
    whole, order = make()(query, support), torch.randperm(20)
    alone = make()(query[2, order], support[2].flip(0))
    assert_close(alone.softmax(-1), whole[2, order].flip(-1).softmax(-1), atol=1e-3, rtol=0)
    nested = make()(query.unflatten(0, (2, 2)), support.unflatten(0, (2, 2)))
    assert torch.equal(nested.flatten(0, 1), whole)


@each_baseline
def test_the_transductive_flag_is_true_to_the_behaviour(make):
    query, support = episodes(1)
    among, alone = make()(query, support)[:, :3], make()(query[:, :3], support)
    assert torch.allclose(among, alone) != make().transductive


@each_baseline
def test_awkward_input(make):
    query, support = episodes(dtype=torch.float32)
    head, given = make(), query.clone()
    assert torch.equal(head(query.half(), support.half()), head(query, support))
    assert torch.equal(query, given)
    assert head(query[:0], support[:0]).shape == (0, 20, 4)
    for rows in [(query[:, :1], support), (query * 0, support * 0), (query, support[:, :1])]:
        assert head(*rows).isfinite().all()
    with pytest.raises(ValueError, match=r"support \(\*batch, way, shot, D\)"):
        head(query, support.flatten(1, 2))
    query[1, 2, 3] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        head(query, support)


@each_baseline
@pytest.mark.parametrize("scale", [1e-25, 1e20])
def test_the_magnitude_of_the_features_does_not_matter(make, scale):
    def answer(scale):
        head = make()
        head = head.adapt((X * scale, Y)) if hasattr(head, "adapt") else head
        return head(*(rows * scale for rows in episodes(dtype=torch.float32))).softmax(-1)

    assert_close(answer(scale), answer(1), atol=1e-3, rtol=0)


@each_baseline
def test_a_gpu_gives_the_cpus_answer(make, gpu):
    query, support = episodes(dtype=torch.float32)
    found = make()(query.to(gpu.device), support.to(gpu.device))
    assert_close(found.cpu(), make()(query, support), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("make", [PTMAP, BDCSPN, LaplacianShot])
def test_without_its_own_transform_only_the_length_is_removed(make):
    query, support = episodes()
    turn = torch.linalg.qr(torch.randn(64, 64, dtype=torch.float64)).Q
    for own in (False, True):
        head = make(own_transform=own)
        head = head.adapt((X, Y)) if hasattr(head, "adapt") else head
        turned = head(3 * query @ turn, 3 * support @ turn)
        assert torch.allclose(turned, head(query, support), atol=1e-6) != own


def test_settings_are_chosen_on_val_and_recorded():
    # The classes differ along a short direction, which only a weak penalty lets the model use.
    labels = torch.arange(120) // 60
    noise = torch.randn(120, 1)
    rows = torch.cat([noise, 0.3 * labels[:, None], torch.full((120, 1), 3.0)], 1)
    assert Logistic().adapt(val=(rows, labels), shot=5).resolved == {"c": 100}
    assert Logistic(c=2).adapt(val=(rows, labels)).resolved == {}
    assert Logistic().adapt(val=(rows[58:62], labels[58:62]), shot=5).resolved == {"c": 1}
    novel, val = (X[Y < 5], Y[Y < 5]), (X[Y >= 5], Y[Y >= 5])
    result = evaluate(LaplacianShot(), *novel, val=val, shot=1, episodes=5).best
    assert result.resolved["transform_fitted_on"] == "val"
    assert result.resolved["smoothing"] in (0.3, 0.5, 0.7, 1)


def test_the_configuration_builds_every_baseline():
    with initialize_config_dir(str(CONF), version_base="1.3"):
        heads = instantiate(compose("eval", ["head=baselines"]).head)
    assert set(heads) == set(QUICK)
    assert (heads["alpha_tim"].alpha, heads["tim"].alpha) == (None, 1)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (TIM, {"alpha": 0.5}),
        (TIM, {"metric": "l1"}),
        (PTMAP, {"sharpness": "10"}),
        (Logistic, {"c": 0}),
        (LaplacianShot, {"neighbors": 0}),
        (BDCSPN, {"own_transform": "no"}),
    ],
)
def test_a_bad_option_is_refused_by_name(make, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        make(**options)
