import copy
import json
import math
from pathlib import Path

import pytest
import torch
from sklearn.neighbors import NearestNeighbors
from torch.testing import assert_close

from belieftorch import Fusion
from belieftorch.heads.attribute_fusion import AttributeFusion, MissingAttributeWarning
from belieftorch.heads.tuned import TunedFusion, pruning, search, view
from belieftorch.mass import combine
from belieftorch.persistence import load, read_metadata
from belieftorch.sources import sampling
from tests.devices import needs_cuda
from tests.heads.tuned.tables import accuracy, blobs, log_loss, normal, xor

X, Y = blobs()
QUERY, TRUTH = blobs(300, seed=1)


@pytest.fixture(scope="module")
def head():
    return TunedFusion().fit(X, Y)


def test_comes_close_to_the_bayes_classifier(head):
    centres = torch.tensor([[0.0, 0], [3, 0], [0, 3]]).double()
    bayes = -torch.cdist(QUERY[:, :2], centres).square() / 2
    assert log_loss(head, QUERY, TRUTH) < torch.nn.functional.cross_entropy(bayes, TRUTH) + 0.1


def test_finds_an_interaction_among_noise_where_single_attributes_cannot():
    train, test = xor(300, 10), xor(300, 10, seed=1)
    assert accuracy(AttributeFusion().fit(*train), *test) < 0.65
    assert accuracy(TunedFusion().fit(*train), *test) > 0.9


def test_copies_of_a_column_do_not_make_it_overconfident():
    y = torch.arange(400) % 2
    x = (normal(400, 1) + y[:, None]).expand(-1, 10)
    assert log_loss(AttributeFusion().fit(x[:200], y[:200]), x[200:], y[200:]) > 1
    assert log_loss(TunedFusion().fit(x[:200], y[:200]), x[200:], y[200:]) < 0.65


def test_a_wide_table_of_noise_gives_no_confidence():
    x, y = normal(260, 300), torch.arange(260) % 2
    assert log_loss(TunedFusion(1).fit(x[:60], y[:60]), x[60:], y[60:]) < math.log(2) + 0.1


def test_each_attribute_gets_its_own_component_count():
    x, y = blobs(300)
    x[:, 2] += 10 * (torch.arange(300) % 2)
    components = TunedFusion(2).fit(x, y).resolved["components"]
    assert components[2] == 2
    assert min(components) == 1


def test_contributions_are_the_whole_evidence(head):
    warm = copy.deepcopy(head)
    warm.temperature = 2
    evidence, rows, names = warm.contributions(QUERY)
    assert rows is None
    assert names[:4] == ("attribute 0", "attribute 1", "attribute 2", "prior")
    assert names == tuple(head.resolved["weights"])
    assert_close(evidence.sum(1), warm.evidence(QUERY).log_possibility)
    assert_close(evidence.sum(1), head.evidence(QUERY).log_possibility / 2)
    assert (evidence.amax(2) == 0).all()


def test_options_and_state_restore_it(head):
    loaded = TunedFusion(**head.options())
    loaded.load_state_dict(head.state_dict())
    assert torch.equal(loaded(QUERY), head(QUERY))
    assert json.loads(json.dumps(loaded.resolved)) == head.resolved


def test_it_is_the_fusion_of_the_sources_that_it_holds(head):
    own = [source.evidence(QUERY) for source in head.sources.values()]
    assert_close(combine(own).log_pignistic(), head(QUERY))
    gaps = QUERY.where(normal(300, 3) > 0, math.nan)
    expected = Fusion.weigh(head, gaps, head.sources)
    assert_close(head.evidence(gaps).log_possibility, expected.log_possibility)
    report = head.report(QUERY)
    assert report.sources == ("attributes", "discriminant", "relevance", "standard")
    assert_close(report.probabilities[:, 0], own[0].pignistic())


def test_a_row_is_answered_alike_alone_in_a_batch_and_with_a_passed_support(head):
    expected = head(X)
    assert_close(torch.cat([head(row[None]) for row in X[:5]]), expected[:5], atol=1e-8, rtol=0)
    assert_close(head(X.view(2, 45, 3)), expected.view(2, 45, 3))
    assert_close(TunedFusion()(X, support=X, labels=Y), expected)
    assert head(X[:0]).shape == (0, 3)


def test_units_padding_and_empty_columns_change_nothing(head):
    def dressed(x):
        return torch.cat([x * 1e-7, torch.tensor([[5, math.nan]]).expand(len(x), -1)], 1)

    padded = torch.cat([dressed(X), torch.full((2, 5), math.inf)])
    other = TunedFusion().fit(padded, torch.cat([Y, torch.tensor([-1, -1])]))
    assert_close(other(dressed(QUERY)).exp(), head(QUERY).exp(), atol=1e-3, rtol=0)


def test_missing_values_and_categories():
    def table(seed):
        x, y = xor(300, 0, seed)
        x[:, 1] = (x[:, 1] > 0) + 2 * (torch.arange(300) % 2)
        noise = normal(300, 1, seed=seed + 2)
        return torch.cat([x, noise.where(noise > 0, math.nan)], 1), y

    x, y = table(0)
    fitted = TunedFusion(categorical=[1]).fit(x, y)
    assert accuracy(fitted, *table(1)) > 0.9
    assert fitted(torch.tensor([[0.0, 17, 0]])).isfinite().all()
    assert (fitted.evidence(torch.full((1, 3), math.nan)).log_possibility == 0).all()


def test_a_column_that_varies_only_by_rounding_is_constant(head):
    tenths = torch.tensor([0.3, 0.1 + 0.2], dtype=torch.float64)[Y % 2, None]
    fitted = TunedFusion().fit(torch.cat([X, tenths], 1), Y)
    query = torch.cat([QUERY.float(), torch.full((300, 1), 0.3)], 1)
    assert_close(fitted(query).exp(), head(QUERY).exp(), atol=1e-3, rtol=0)


def test_a_class_gains_nothing_from_lacking_a_column(head):
    x = X.clone()
    x[Y == 0, 2] = math.nan
    with pytest.warns(MissingAttributeWarning) as caught:
        fitted = TunedFusion().fit(x, Y)
    assert len(caught) == 1
    query = QUERY * torch.tensor([1, 1, 0])
    assert (fitted.predict(query) == 0).sum() <= (head.predict(query) == 0).sum() + 5


def test_with_nothing_to_go_on_it_gives_the_prior():
    fitted = TunedFusion().fit(torch.ones(100, 2), (torch.arange(100) < 20).long())
    assert fitted(torch.ones(1, 2)).exp()[0, 1].item() == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize("labels", [[0], [0, 0, 0], [0, 1], [0, 0, 1], [0, 0, 0, 0, 2, 2, 3]])
def test_tiny_and_empty_classes(labels):
    y = torch.tensor(labels)
    x = 10 * y[:, None] + normal(len(y), 2).float()
    fitted = TunedFusion(num_classes=4).fit(x, y)
    assert fitted.predict(x).tolist() == labels
    assert torch.equal(fitted(x).isfinite().all(0), y.bincount(minlength=4) > 0)
    assert_close(fitted(x).exp().sum(1), torch.ones(len(y)))


def test_a_hundred_classes():
    y = torch.arange(500) % 100
    x = 4 * normal(100, 6)[y] + normal(500, 6, seed=1)
    assert accuracy(TunedFusion().fit(x[:400], y[:400]), x[400:], y[400:]) > 0.9


def test_a_long_table_is_sampled_without_losing_a_rare_class(monkeypatch):
    monkeypatch.setattr(sampling, "MOST_ROWS", 200)
    x, y = blobs(3000)
    x[-4:], y[-4:] = x[-4:] + 20, 3
    fitted = TunedFusion().fit(x, y)
    assert all(len(fitted.sources[name].points) < 220 for name in view.VIEWS)
    assert fitted.predict(x[-4:]).tolist() == [3] * 4
    assert accuracy(fitted, QUERY, TRUTH) > 0.85


def test_far_rows_have_finite_probabilities_and_are_novel(head):
    far = torch.tensor([[1e3, 0, 0], [0, 0, -1e30]])
    assert head(far).isfinite().all()
    assert head.novelty_score(far).min() > head.novelty_score(QUERY).max()


@pytest.mark.parametrize("width", [4, 140])
def test_an_unusual_combination_of_usual_values_is_novel(width):
    y = torch.arange(400) % 2
    x = normal(400, 1) + 0.05 * normal(400, width, seed=1)
    x[:, 0] += y
    fitted = TunedFusion(1).fit(x[:300], y[:300])
    odd = (-1.0) ** torch.arange(width)[None]
    assert fitted.novelty_score(odd) > fitted.novelty_score(x[300:]).max()


def test_novelty_is_the_mean_decorrelated_distance_to_three_rows(head):
    view = head.sources["standard"]
    known, asked = (view.embedding(x) @ view.gaussians.axes.double() for x in (X, QUERY))
    distances = torch.from_numpy(NearestNeighbors().fit(known).kneighbors(asked, 3)[0])
    assert_close(head.novelty_score(QUERY), distances.mean(1) / math.sqrt(6), atol=1e-5, rtol=0)
    assert head.novelty_score(torch.full((1, 3), math.nan)) == 0
    with pytest.raises(ValueError, match="infinity"):
        head.novelty_score(torch.tensor([[0, math.inf, 0]]))


def test_refit_keeps_the_choices(head):
    assert_close(head.refit(X, Y)(QUERY), head(QUERY))
    partial = head.refit(X[Y < 2], Y[Y < 2])
    assert partial.resolved == head.resolved
    assert set(partial.predict(QUERY).tolist()) == {0, 1}


def test_the_global_generator_is_left_alone():
    before = torch.get_rng_state()
    with torch.inference_mode():
        TunedFusion(1).fit(X[:12], Y[:12])
    assert torch.equal(torch.get_rng_state(), before)


def test_refusals(head):
    with pytest.raises(ValueError, match="one table"):
        TunedFusion().fit(X.expand(2, -1, -1), Y)
    with pytest.raises(ValueError, match="Column 1 holds infinity"):
        TunedFusion().fit(X * torch.tensor([1, math.inf, 1]), Y)
    with pytest.raises(ValueError, match="3 features"):
        head(QUERY[:, :2])
    with pytest.raises(RuntimeError, match="not fitted"):
        TunedFusion()(QUERY)


def test_predicts_on_a_gpu_in_a_fixed_number_of_operations(head, cuda):
    moved, seen = copy.deepcopy(head).cuda(), set()
    for rows in (5, 50):
        with cuda.counting() as counts:
            moved(X[:rows].cuda())
        seen.add((counts.launches.total(), counts.waits.total()))
    assert len(seen) == 1


def test_a_gpu_fits_as_the_cpu_does_in_few_launches_and_waits(gpu):
    x, y = blobs(600)
    x = torch.cat(
        [x, normal(600, 12, seed=3), (y[:, None] + torch.arange(600)[:, None] // 7) % 9], 1
    )
    x[::9, 1] = math.nan
    x, fitted = x.float(), TunedFusion(categorical=[15]).to(gpu.device)
    with gpu.counting() as counts:
        fitted.fit(x.to(gpu.device), y.to(gpu.device))
    expected = TunedFusion(categorical=[15]).fit(x, y)
    assert_close(fitted(x).cpu().exp(), expected(x).exp(), atol=0.01, rtol=0)  # from CPU rows
    assert counts.launches.total() < 7000
    assert counts.waits.total() < 200
    assert max(counts.float64.values(), default=0) < 1000
    assert all("runtime/sums.py" in line for line in counts.unordered)
    with pytest.raises(ValueError, match="Column 0 holds infinity"):
        fitted(x.to(gpu.device) * math.inf)


@pytest.fixture
def small_is_large(monkeypatch):
    """A table of a few hundred rows is then pruned, and searched in one pass."""
    for module in (search, view):
        monkeypatch.setattr(module, "LARGE_TABLE", 100)
    monkeypatch.setattr(view, "CENTRES", 64)
    monkeypatch.setattr(pruning, "_UNIT_ROWS", 100)


def test_a_large_table_drops_sources_but_not_accuracy(small_is_large):
    train, test = xor(500, 2), xor(500, 2, seed=1)
    fitted = TunedFusion().fit(*train)
    used = [name for name, weight in fitted.resolved["weights"].items() if weight]
    assert len({name.split("(")[1] for name in used if "nearest" in name}) <= 1
    assert not any("attribute" in name for name in used)
    assert accuracy(fitted, *test) > 0.95
    loaded = TunedFusion()
    loaded.load_state_dict(fitted.state_dict())
    assert torch.equal(loaded(test[0]), fitted(test[0]))
    evidence = fitted.contributions(test[0]).evidence.sum(1)
    assert_close(evidence, fitted.evidence(test[0]).log_possibility)


def test_a_large_table_is_fitted_on_a_gpu_too(small_is_large, gpu):
    x, y = xor(300, 1)
    fitted = TunedFusion(1).fit(x.float().to(gpu.device), y.to(gpu.device))
    assert (fitted.predict(x.float()).cpu() == y).float().mean() > 0.95


def test_empty_classes_are_not_stored_and_change_nothing(head):
    numbers = torch.tensor([7, 5000, 100_000])
    fitted = TunedFusion().fit(X, numbers[Y])
    assert_close(fitted(QUERY[:5])[:, numbers], head(QUERY[:5]))
    assert sum(t.numel() for t in fitted.state_dict().values()) < 110_000
    evidence = fitted.contributions(QUERY[:1]).evidence
    assert_close(evidence.sum(1), fitted.evidence(QUERY[:1]).log_possibility)


def test_a_released_model_with_sources_for_its_empty_classes_answers_as_it_did():
    path = Path(__file__).with_name("empty_classes_0.1.safetensors")
    record = read_metadata(path)
    assert_close(load(path)(torch.tensor(record["query"])).exp(), torch.tensor(record["answers"]))


def test_the_warning_of_a_missing_attribute_has_the_users_class_number():
    x = X.clone()
    x[Y == 1, 2] = math.nan
    with pytest.warns(MissingAttributeWarning) as caught:
        TunedFusion(1).fit(x, 5 * Y)
    assert [warning.message.pairs for warning in caught] == [[(2, 5)]]


@pytest.mark.parametrize("jitter", [0, 1e-3])
def test_copies_and_groups_do_not_make_noise_look_learnable(jitter):
    x, y = normal(100, 4).repeat(3, 1), (torch.arange(100) % 2).repeat(3)
    x, groups = x + jitter * normal(300, 4, seed=1), torch.arange(300) % 100 if jitter else None
    fitted = TunedFusion(1).fit(x, y, groups=groups)
    assert log_loss(fitted, normal(200, 4, seed=2), torch.arange(200) % 2) < math.log(2) + 0.1


def test_it_learns_the_cells_of_a_table_of_few_values():
    bits = (torch.arange(320)[:, None] >> torch.arange(4)) % 2
    assert accuracy(TunedFusion(1).fit(bits.float(), bits.sum(1) % 2), bits, bits.sum(1) % 2) == 1


def test_it_warns_when_groups_leave_nothing_to_hold_out():
    with pytest.warns(UserWarning, match="held out or tuned"):
        TunedFusion(1).fit(X, Y, groups=Y)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_float32_takes_any_magnitude(head, scale):
    found = TunedFusion().fit(X.float() * scale, Y)(QUERY.float() * scale)
    assert_close(found.exp().double(), head(QUERY).exp(), atol=1e-3, rtol=0)


def test_distrusted_labels_are_corrected():
    y = Y.clone()
    y[:2] = (y[:2] + 1) % 3
    x = X + 6 * torch.nn.functional.one_hot(Y)
    assert TunedFusion(1, trust_labels=False).fit(x, y).predict(x[:2]).tolist() == [0, 1]


@needs_cuda
def test_cuda_agrees_with_the_cpu(head):
    assert_close(copy.deepcopy(head).cuda()(QUERY.cuda()).cpu(), head(QUERY))
    found = TunedFusion().fit(X.cuda(), Y)(QUERY.cuda())
    assert_close(found.exp().cpu(), head(QUERY).exp(), atol=0.02, rtol=0)


def test_the_report_covers_every_class_when_most_are_empty():
    labels = torch.arange(60) % 2 * 50
    features = torch.randn(60, 2) + labels[:, None]
    report = TunedFusion(1).fit(features, labels).report(features[:2])
    assert report.probabilities.shape[-1] == 51
    assert report.says[:, 0].tolist() == report.prediction.tolist() == [0, 50]
