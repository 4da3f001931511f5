import copy
import json
import math

import numpy as np
import pytest
import torch
from sklearn.datasets import load_iris, load_wine
from sklearn.model_selection import RepeatedStratifiedKFold
from sklearn.naive_bayes import CategoricalNB
from torch.testing import assert_close

from belieftorch import AttributeFusion, DenseMass, ProductMass, combine
from belieftorch.heads import attribute_fusion
from belieftorch.heads.attribute_fusion import MissingAttributeWarning
from belieftorch.mass import RULES
from belieftorch.runtime import compiled
from belieftorch.sources import membership_fitting
from benchmarks.paper.data import load_table
from benchmarks.speed.looped import fit_looped
from tests.devices import Operations, fake_cuda, needs_cuda

X, Y = map(torch.tensor, load_iris(return_X_y=True))
METHODS = [{"bpa": bpa, "rule": rule} for bpa in ("belief", "xu") for rule in RULES]
ACCURACIES = {
    "haberman": 75.06,
    "sonar": 74.37,
    "iris": 95.33,
    "wine": 98.13,
    "seeds": 89.52,
    "phoneme": 74.74,
    "htru2": 95.51,
    "pageblocks": 91.34,
}


def with_column(values):
    return torch.cat([X, torch.as_tensor(values, dtype=X.dtype).expand(len(X))[:, None]], 1)


def test_every_step_matches_a_loop_over_scikit_learn():
    x, y = load_wine(return_X_y=True)
    x = x[:, [0, 4, 9]]
    looped, head = fit_looped(x, y), AttributeFusion().fit(torch.tensor(x), torch.tensor(y))
    np.testing.assert_allclose(head.bias_table, looped.bias, rtol=1e-6)
    assert head.chosen_components == looped.parameters.shape[-1]
    np.testing.assert_allclose(head(torch.tensor(x)).exp(), looped.pignistic(x), atol=1e-7)


def test_accuracy_on_the_papers_tables(data_dir):
    found = {}
    for name in ACCURACIES:
        table = load_table(name)
        x, y = torch.tensor(table.features), torch.tensor(table.labels)
        # One repeat on Haberman has a standard deviation of 1.4 points.
        repeats = 100 if name == "haberman" else 4 if len(y) < 1000 else 1
        held = torch.zeros(5 * repeats, len(y), dtype=torch.bool)
        folds = RepeatedStratifiedKFold(n_repeats=repeats, random_state=0).split(x, y)
        for split, (_, rows) in zip(held, folds, strict=True):
            split[rows] = True
        predicted = AttributeFusion().fit(x, y.masked_fill(held, -1)).predict(x)
        found[name] = 100 * (predicted == y)[held].double().mean().item()
    assert np.mean(list(found.values())) >= 86.4
    assert {name: value for name, value in found.items() if value < ACCURACIES[name] - 1.5} == {}


@pytest.mark.parametrize("options", METHODS, ids=str)
def test_each_method_is_its_rule_over_gaussian_memberships(options):
    x = X[:, :3]
    means, scales = (
        torch.stack([f(x[c == Y], 0) for c in range(3)], -1) for f in (torch.mean, torch.std)
    )
    densities = torch.distributions.Normal(means, scales).log_prob(x[::10, :, None]).exp()
    build = DenseMass.consonant if options["bpa"] == "xu" else ProductMass.from_possibility
    expected = combine(build(densities), rule=options["rule"], dim=-1)
    head = AttributeFusion(n_components=1, **options).fit(x, Y)
    assert_close(head.log_density(x[::10]), densities.log())
    assert_close(head.evidence(x[::10]).to_dense().masses, expected.to_dense().masses)
    assert_close(head(x[::10]).exp(), expected.pignistic())
    assert_close(head.predict(x[::10]), expected.argmax())


@pytest.mark.parametrize("bpa", ["belief", "xu"])
def test_contributions_add_up_to_the_contour(bpa):
    head = AttributeFusion(n_components=2, bpa=bpa, temperature=2).fit(X, Y)
    total = head.contributions(X[50:]).evidence.sum(-2)
    contour = head.evidence(X[50:]).contour()
    assert_close(total.softmax(-1), contour / contour.sum(-1, keepdim=True), atol=1e-6, rtol=0)


@pytest.mark.parametrize("options", [{}, {"generator": 5, "init": "random"}, {"init": "kmeans"}])
def test_each_split_of_a_shared_table_is_fitted_as_if_alone(options):
    x = with_column(torch.randint(4, (150,)) + Y).masked_fill(torch.rand(150, 5) < 0.05, math.nan)
    labels = Y.masked_fill(torch.rand(2, 3, 150) < torch.linspace(0.1, 0.9, 6).view(2, 3, 1), -1)
    head = AttributeFusion(categorical=[4], **options).fit(x, labels)
    assert len(head.chosen_components.unique()) > 1
    for index in np.ndindex(2, 3):
        kept = labels[index] >= 0
        alone = AttributeFusion(categorical=[4], **options).fit(x[kept], Y[kept])
        if alone.bias_table.numel():
            assert_close(head.bias_table[index], alone.bias_table)
        assert_close(head(x)[index], alone(x))
        assert_close(head.novelty_score(x)[index], alone.novelty_score(x))


def test_chunks_and_uneven_classes_change_nothing(monkeypatch):
    y = torch.tensor([0] * 10 + [1] * 400 + [2] * 30).expand(2, -1)
    x = torch.randn(2, 440, 3, dtype=torch.float64).exp() + y[..., None]
    query = torch.randn(2, 1, 150, 3, dtype=torch.float64)
    expected = AttributeFusion().fit(x, y)
    answers = expected(query), expected.evidence(query).log_possibility
    for module in (attribute_fusion, membership_fitting):
        monkeypatch.setattr(module, "chunk_bytes", lambda device: 1)
    head = AttributeFusion().fit(x, y)
    assert_close(head.state_dict(), expected.state_dict())
    assert_close((head(query), head.evidence(query).log_possibility), answers)
    means = AttributeFusion(n_components=1).fit(x, y).mixtures.means[..., 0]
    assert_close(means, torch.stack([x[:, y[0] == c].mean(1) for c in range(3)], -1))


def test_fitting_is_repeatable_and_leaves_the_global_generator_alone():
    before = torch.get_rng_state()
    first, second = (AttributeFusion(init="random").fit(X, Y) for _ in range(2))
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(first.bias_table, second.bias_table)
    shuffled = AttributeFusion(generator=torch.Generator().manual_seed(0)).fit(X, Y)
    assert not torch.equal(shuffled.bias_table[:, 0], first.bias_table[:, 0])


@pytest.mark.parametrize(
    ("scale", "shift"), [(1e9, 0), (1e-9, 0), (1e-7, 0), (1, 1e9), (1, -1e9), (1, 1e-9), (-1, 0)]
)
def test_units_and_origins_change_no_prediction(scale, shift):
    # The added column is constant in one class, and the added class has one sample.
    x, y = with_column(Y * X[:, 0]), Y.index_fill(0, torch.tensor(149), 3)
    moved = x * scale + shift
    plain, head = AttributeFusion().fit(x, y), AttributeFusion().fit(moved, y)
    assert torch.equal(head.predict(moved), plain.predict(x))
    assert_close(head(moved).exp(), plain(x).exp(), atol=1e-4, rtol=0)
    assert_close(head.novelty_score(moved), plain.novelty_score(x), atol=1e-3, rtol=0)


@pytest.mark.parametrize("options", METHODS, ids=str)
@pytest.mark.parametrize("value", [3.7, math.nan])
def test_a_constant_or_empty_column_has_no_effect(options, value):
    head = AttributeFusion(n_components=1, **options)
    expected = head(X[::10, 2:], support=X[:, 2:], labels=Y)
    found = head(with_column(5)[::10, 2:], support=with_column(value)[:, 2:], labels=Y)
    assert_close(found.exp(), expected.exp())


@pytest.mark.parametrize("options", METHODS, ids=str)
def test_a_missing_value_says_nothing_and_an_empty_class_is_impossible(options):
    head = AttributeFusion(n_components=1, **options).fit(X[:, 1:], Y)
    query = X[::10, 1:].index_fill(1, torch.tensor(0), math.nan)
    assert_close(head(query).exp(), head(X[::10, 2:], support=X[:, 2:], labels=Y).exp())
    blank = torch.full((1, 3), math.nan)
    assert head.evidence(blank).mass([0, 1, 2]).item() == pytest.approx(1)
    found = head.fit(X[:, 1:], Y, num_classes=4)(torch.cat([query, blank])).exp()
    assert found[:, 3].max() < 1e-12
    assert_close(found.sum(-1), torch.ones(16, dtype=found.dtype))


def test_rounding_noise_does_not_make_a_column_vary():
    noisy = with_column(0.3)
    noisy[:60, 4] = 0.1 + 0.2
    assert_close(AttributeFusion().fit(noisy, Y)(noisy), AttributeFusion().fit(X, Y)(X))


def test_missing_values_are_left_out_of_fitting():
    x = X.index_put((torch.arange(0, 150, 3), torch.tensor(0)), X.new_tensor(math.nan))
    kept = ~x[:, 0].isnan()
    found = AttributeFusion(n_components=2).fit(x, Y).log_density(X)[:, 0]
    assert_close(found, AttributeFusion(n_components=2).fit(X[kept], Y[kept]).log_density(X)[:, 0])


@pytest.mark.parametrize("categorical", [None, [4]])
def test_a_class_without_an_attribute_warns_and_gains_nothing(categorical):
    y = torch.arange(3000) % 3
    x = torch.randn(3000, 5, dtype=torch.float64) + y[:, None] / 2
    x[:, 4] = torch.randint(4, (3000,))
    gappy, head = x.clone(), AttributeFusion(n_components=1, categorical=categorical)
    gappy[y == 1, 4] = math.nan
    usual = (head.fit(x, y).predict(x) == 1).sum()
    with pytest.warns(MissingAttributeWarning, match="Column 4 .* class 1") as caught:
        head.fit(gappy, y)
    assert caught[0].message.pairs == [(4, 1)]
    assert caught[0].filename == __file__
    assert (head.predict(x) == 1).sum() <= 1.05 * usual
    densities = head.log_density(x)[:, 4].exp()
    assert_close(densities[:, 1], densities[:, ::2].mean(-1))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("options", [{"n_components": 1}, {"n_components": 3}, {"bpa": "xu"}])
def test_far_queries_get_finite_probabilities(dtype, options):
    head = AttributeFusion(**options).fit(X.to(dtype), Y)
    far = torch.tensor([1e3, -1e6, 1e30, torch.finfo(dtype).max], dtype=dtype)[:, None].expand(4, 4)
    assert_close(head(far).exp().sum(-1), torch.ones(4, dtype=dtype))
    assert head.novelty_score(far).min() > head.novelty_score(X.to(dtype)).max()


def test_infinity_is_refused_by_column():
    bad = X.index_put((torch.tensor(7), torch.tensor(2)), X.new_tensor(-math.inf))
    head = AttributeFusion(n_components=1).fit(X, Y)
    with pytest.raises(ValueError, match="Column 2 holds infinity"):
        head(bad)
    with pytest.raises(ValueError, match="Column 2 holds infinity"):
        head.fit(bad, Y)
    assert (head.predict(X) == Y).double().mean() > 0.9


@pytest.mark.parametrize("sizes", [(1,), (1, 1), (1, 1, 9), (2, 3, 40), (7, 0, 7)])
@pytest.mark.parametrize("n_components", [None, 3])
def test_small_classes_fit(sizes, n_components):
    y = torch.repeat_interleave(torch.tensor(sizes))
    x = torch.randn(len(y), 3) + 30 * y[:, None]
    head = AttributeFusion(n_components=n_components).fit(x, y)
    assert torch.equal(head.predict(x + 0.01), y)
    assert head.bias_table.isfinite().all()


def test_a_query_between_two_lone_samples_is_a_tie():
    found = AttributeFusion().fit(torch.tensor([[[-1.0]], [[1.0]]]))(torch.zeros(1, 1))
    assert found.exp().tolist() == [[0.5, 0.5]]


def test_categories_are_smoothed_frequencies():
    x = torch.randint(3, (150, 2)) + Y[:, None] % 2
    head = AttributeFusion(categorical=torch.tensor([True, True])).fit(x, Y)
    expected = np.stack(CategoricalNB().fit(x, Y).feature_log_prob_)
    np.testing.assert_allclose(head.frequencies.log(), expected, rtol=1e-5)
    found = head.log_density(torch.tensor([[2, 0]]))[0]
    np.testing.assert_allclose(found, expected[[0, 1], :, [2, 0]], rtol=1e-5)


@pytest.mark.parametrize("code", [1, 9, -1, 0.5, math.nan, 1e30])
def test_an_unseen_category_says_nothing(code):
    head = AttributeFusion(n_components=1, categorical=[4]).fit(with_column(2 * Y), Y)
    plain = AttributeFusion(n_components=1).fit(X, Y)
    assert_close(head(with_column(code)), plain(X))
    assert_close(head.novelty_score(with_column(code)), plain.novelty_score(X))


@pytest.mark.parametrize("observed", [2, 5, 20])
@pytest.mark.parametrize("kind", ["gaussian", "mixture", "categorical"])
def test_novelty_keeps_its_scale_however_many_values_are_missing(kind, observed):
    x = torch.randn(4000, 20)
    if kind == "mixture":
        x = x + 6 * (torch.rand_like(x) < 0.3)
    elif kind == "categorical":
        x[:, 1::2] = x[:, 1::2].abs().mul(2).floor()
    categorical = range(1, 20, 2) if kind == "categorical" else None
    head = AttributeFusion(n_components=1 + (kind == "mixture"), categorical=categorical)
    query = x[2000:].clone()
    query[:, observed:] = math.nan
    scores = head.fit(x[None, :2000]).novelty_score(query)
    assert (scores > 1.645).double().mean().item() == pytest.approx(0.05, abs=0.025)
    query[:, ::2] += 15
    assert head.novelty_score(query).min() > 3


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.int64, torch.uint8])
def test_narrow_and_integer_input_is_worked_in_float32(dtype):
    x = (10 * X).round().to(dtype)
    assert_close(AttributeFusion().fit(x, Y)(x), AttributeFusion().fit(x.float(), Y)(x.float()))


def test_no_queries_give_no_answers():
    head = AttributeFusion(n_components=2).fit(X, Y)
    assert (head(X[:0]).shape, head.novelty_score(X[:0]).shape) == ((0, 3), (0,))


def test_a_hundred_classes():
    y = torch.arange(100).repeat(12)
    x = 4 * torch.randn(100, 8)[y] + torch.randn(1200, 8)
    assert (AttributeFusion().fit(x, y)(x).argmax(-1) == y).double().mean() > 0.98


def test_options_and_state_restore_a_head():
    x = with_column(Y)
    head = AttributeFusion(categorical=[4], generator=torch.Generator(), temperature=2).fit(x, Y)
    fresh = AttributeFusion(**json.loads(json.dumps(head.options())))
    fresh.load_state_dict(head.state_dict())
    assert torch.equal(fresh(x), head(x))
    assert torch.equal(copy.deepcopy(head)(x), head(x))
    assert sorted(head.state_dict()) == [
        *("bias_table", "chosen_components", "frequencies", "log_temperature"),
        *("means", "present", "scales", "weights"),
    ]


def test_a_fold_takes_the_codes_of_its_whole_table():
    x, y = torch.arange(5000)[:, None], torch.arange(5000) % 2
    head = AttributeFusion(n_components=1, categorical=[0]).fit(x, y).refit(x[2500:], y[2500:])
    assert torch.equal(head.predict(x[2500:]), y[2500:])


def test_refit_keeps_the_choices():
    head = AttributeFusion(temperature=3).fit(X, Y)
    same = AttributeFusion(n_components=int(head.chosen_components), temperature=3, num_classes=3)
    assert_close(head.refit(X[:100], Y[:100])(X), same.fit(X[:100], Y[:100])(X))


@pytest.mark.parametrize(("shot", "n_components"), [(1, None), (4, None), (14, 2), (14, None)])
def test_episodes_are_differentiable(shot, n_components):
    support = torch.randn(2, 2, shot, 2, dtype=torch.float64)
    query = torch.randn(2, 3, 2, dtype=torch.float64)
    head = AttributeFusion(n_components=n_components)
    assert_close(head(query, support=support), copy.deepcopy(head).fit(support)(query))
    inputs = (query, support)
    moves = [1e-7 * torch.randn_like(part) for part in inputs]

    def loss(step):
        q, s = (part + step * move for part, move in zip(inputs, moves, strict=True))
        return head(q, support=s)[..., 0].exp().sum()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    assert_close(
        torch.autograd.grad(loss(step), step)[0], (loss(1) - loss(-1)) / 2, atol=0, rtol=1e-4
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_gaps_leave_the_gradient_finite():
    x = torch.cat([with_column(1), with_column(Y)[:, 4:]], 1)
    x[Y == 1, 0], x[::7, 1] = math.nan, math.nan
    head = AttributeFusion(n_components=2, categorical=[5], num_classes=4)
    head(x.requires_grad_(), support=x, labels=Y)[:, :3].sum().backward()
    assert x.grad.isfinite().all()
    assert x.grad.abs().sum() > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_components": 0}, "max_components"),
        ({"cv": 1}, "cv"),
        ({"bpa": "Xu"}, "belief, xu"),
        ({"rule": "mean"}, "murphy"),
        ({"init": "best"}, "kmeans"),
        ({"generator": "0"}, "seed"),
        ({"categorical": ["colour"]}, "indices"),
        ({"categorical": [4]}, "column 4"),
        ({"categorical": [1]}, "Column 1 is categorical but holds 3.5"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        AttributeFusion(**options).fit(X, Y)


def test_too_many_classes_for_a_dense_rule_are_refused():
    with pytest.raises(ValueError, match="classes"):
        AttributeFusion(bpa="xu")(torch.zeros(1, 2), support=torch.randn(2000, 2, 2))


@pytest.mark.parametrize("options", [{}, {"n_components": 3}, {"bpa": "xu", "rule": "murphy"}])
def test_episodes_run_on_a_gpu_in_a_fixed_number_of_operations(options):
    counts = set()
    for episodes, classes, width in [(2, 3, 4), (20, 3 if "bpa" in options else 9, 16)]:
        with fake_cuda(), Operations() as seen:
            query = torch.empty(episodes, 5 * width, width, device="cuda")
            head = AttributeFusion(**options)
            head.fit(torch.empty(episodes, classes, 5, width, device="cuda"))
            found = [head(query), head.predict(query), head.novelty_score(query)]
        assert {part.device.type for part in found} == {"cuda"}
        counts.add(seen.count)
    assert len(counts) == 1


@needs_cuda
def test_cuda_agrees_with_the_cpu():
    x = with_column(Y % 2)
    expected = AttributeFusion(categorical=[4], generator=0).fit(x, Y)
    head = AttributeFusion(categorical=[4], generator=0).fit(x.cuda(), Y)
    assert_close(head(x.cuda()).cpu(), expected(x))
    assert_close(head.novelty_score(x.cuda()).cpu(), expected.novelty_score(x))


@pytest.mark.parametrize("gaps", [False, True])
def test_compiled_prediction_agrees_and_serves_every_batch_size(graphs, gaps):
    x, labels = torch.randn(90, 3, dtype=torch.float64), torch.arange(90) % 3
    if gaps:
        x[:, 2], x[::4, 0] = 1, torch.nan
    head = AttributeFusion(n_components=2).fit(x, labels)
    for query in (x, x[:3], x[:1], x[:17]):
        with compiled():
            found = head(query)
        assert_close(found, head(query))
    assert len(graphs) == 1
