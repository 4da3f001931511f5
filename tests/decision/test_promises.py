"""The stated rates themselves, on data that breaks careless ways of measuring them."""

import copy
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from belieftorch import BEKNN, EKNN, AttributeFusion, Decider, Prototype
from belieftorch.transforms import Standardize
from tests.decision.test_decider import HEADS, draw

pytestmark = pytest.mark.filterwarnings("error")


def coverage(decider, query, truth, **options):
    return (
        decider.predict_set(query, 0.9, allow_empty=True, **options)
        .gather(1, truth[:, None])
        .double()
        .mean()
    )


def binary(n, columns=2):
    labels = torch.randint(2, (n,))
    return (torch.rand(n, columns) < 0.3 + 0.4 * labels[:, None]).float(), labels


@pytest.mark.parametrize("copies", [2, 5])
@pytest.mark.parametrize("make", [lambda: BEKNN(1), lambda: EKNN(3)])
def test_copies_of_training_rows_keep_both_rates(make, copies):
    features, labels = draw(400)
    support = features.repeat(copies, 1), labels.repeat(copies)
    decider, (query, truth) = Decider(make()).fit(*support), draw(2000)
    assert decider.is_novel(query).double().mean() == pytest.approx(0.05, abs=0.03)
    decider.conformalize(*support, cv=10)
    assert coverage(decider, query, truth) == pytest.approx(0.9, abs=0.04)


@pytest.mark.parametrize("columns", [2, 5])
@pytest.mark.parametrize("make", [*HEADS, lambda: BEKNN(transform=Standardize())])
def test_ties_keep_both_rates(make, columns):
    covered = []
    for _ in range(3):
        support, (query, truth) = binary(400, columns), binary(1000, columns)
        decider = Decider(make()).fit(*support)
        assert decider.is_novel(query).double().mean() < 0.08
        covered.append(coverage(decider.conformalize(*support, cv=5), query, truth))
    assert sum(covered) / 3 > 0.87
    # These rows equal training rows by chance, which is no reason to refuse them.
    assert coverage(decider.conformalize(*binary(1500, columns)), query, truth) > 0.86


def test_rows_of_one_subject_keep_the_rates_when_they_are_grouped():
    features, labels = draw(300)
    features = features.repeat(3, 1) + 0.01 * torch.randn(900, 4)
    support, groups, (query, truth) = (
        (features, labels.repeat(3)),
        torch.arange(900) % 300,
        draw(2000),
    )
    decider = Decider(BEKNN(1)).fit(*support)
    apart = torch.arange(900)
    assert coverage(decider.conformalize(*support, cv=10, groups=apart), query, truth) < 0.5
    decider.conformalize(*support, cv=10, groups=groups)
    assert coverage(decider, query, truth) == pytest.approx(0.9, abs=0.04)
    assert decider.is_novel(query).double().mean() < 0.09


@pytest.mark.parametrize("head", HEADS)
@pytest.mark.parametrize("copies", [1, 2])
def test_training_rows_given_as_held_out_are_refused(head, copies):
    (features, labels), new = draw(90), draw(90)
    decider = Decider(head()).fit(features.repeat(copies, 1), labels.repeat(copies))
    loaded = Decider(head())
    loaded.load_state_dict(copy.deepcopy(decider).state_dict())
    mixed = torch.cat([features[:30], new[0]]).float(), torch.cat([labels[:30], new[1]])
    for call in (decider.calibrate, decider.conformalize, loaded.conformalize):
        call(*new)
        for rows in ((features, labels), mixed):
            with pytest.raises(ValueError, match=r"also given to fit.*cv=10"):
                call(*rows)


def test_a_few_training_rows_of_many_are_refused():
    features, labels = draw(20_000)
    decider = Decider(Prototype()).fit(features, labels).conformalize(*draw(500))
    with pytest.raises(ValueError, match="100% of these rows"):
        decider.conformalize(features[:500], labels[:500])


@pytest.mark.parametrize("head", [BEKNN, EKNN, Prototype])
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_rows_without_an_answer_are_never_taken_for_ordinary(head, bad):
    decider = Decider(head()).fit(*draw(60)).conformalize(*draw(60))
    features, labels = draw(60)
    features[::4, 1] = bad
    for call in (decider.calibrate, decider.conformalize):
        with pytest.raises(ValueError, match="NaN"):
            call(features, labels)
    for call in (decider.assess, lambda x: decider.decide(x, 1 - torch.eye(3))):
        with pytest.raises(ValueError, match="NaN"):
            call(features)
    for call in (decider.is_novel, decider.predict_set):
        try:
            assert call(features)[::4].all()
        except ValueError as refusal:
            assert "NaN" in str(refusal)  # noqa: PT017


def test_missing_values_keep_the_coverage_of_a_head_that_takes_them():
    def gappy(n):
        features, labels = draw(n)
        return features.masked_fill(torch.rand(n, 4) < 0.3, torch.nan), labels

    decider = Decider(AttributeFusion(1)).fit(*gappy(300)).conformalize(*gappy(1500))
    assert coverage(decider, *gappy(3000)) == pytest.approx(0.9, abs=0.03)


def test_a_rare_class_is_covered_when_that_is_asked_for():
    def skewed(n):
        labels = (torch.rand(n) < 0.05).long()
        return torch.randn(n, 2) + labels[:, None], labels

    decider = Decider(BEKNN()).fit(*skewed(600)).conformalize(*skewed(4000))
    query, truth = skewed(8000)
    rare, common = (query[truth == 1], truth[truth == 1]), (query[truth == 0], truth[truth == 0])
    assert coverage(decider, *rare) < 0.4
    for rows in (rare, common):
        assert coverage(decider, *rows, per_class=True) == pytest.approx(0.9, abs=0.05)


def test_sets_do_not_outlive_the_temperature():
    decider, query = Decider(BEKNN()).fit(*draw(60)).conformalize(*draw(60)), draw(9)[0]
    expected = decider.predict_set(query)
    decider.head.temperature = 5
    loaded = Decider(BEKNN())
    loaded.load_state_dict(decider.state_dict())
    for stale in (decider, loaded, copy.deepcopy(decider)):
        with pytest.raises(ValueError, match="conformalize"):
            stale.predict_set(query)
        assert stale.is_novel(query + 30).all()
    decider.head.temperature = 1
    assert torch.equal(decider.eval().bfloat16().predict_set(query), expected)


def test_threads_agree_and_leave_the_warning_filters_alone():
    features, labels = draw(200)
    features[labels == 0, 0] = torch.nan
    with pytest.warns(UserWarning, match="missing throughout"):
        decider = Decider(AttributeFusion(1)).fit(features, labels)
    query, filters = draw(300)[0], warnings.filters
    before = list(filters)
    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(decider.is_novel, [query] * 6))
    assert warnings.filters is filters
    assert filters == before
    assert all(torch.equal(flags, decider.is_novel(query)) for flags in found)


@pytest.mark.parametrize("head", HEADS)
def test_ignorance_follows_novelty_and_the_number_of_rows(head):
    def width(decider, rows):
        belief, plausibility = decider.evidence(rows).intervals()
        return (plausibility - belief).amax(-1).mean()

    support, query = draw(300), draw(500)[0]
    many = Decider(head(), reliability="auto").fit(*support)
    few = Decider(head(), reliability="auto").fit(*draw(9))
    assert width(many, query) < 0.1
    assert width(many, query + 15) > 0.9
    assert width(few, query) > width(many, query) + 0.05
    assert torch.equal(many(query).argmax(-1), many.head.predict(query))


@pytest.mark.parametrize("classes", [3, 30])
def test_a_fixed_reliability_is_shafers_discount(classes):
    head, query = BEKNN().fit(torch.randn(classes, 4, 5)), torch.randn(7, 5)
    expected = 0.8 * head(query).exp() + 0.2 / classes
    torch.testing.assert_close(Decider(head, reliability=0.8)(query).exp(), expected)


@pytest.mark.parametrize(
    "change",
    [
        lambda head: head.add(*draw(300)),
        lambda head: head.remove(classes=[0]),
        lambda head: head.fit(draw(60)[0] * 9, draw(60)[1]),
        lambda head: setattr(head, "k_per_class", 1),
        lambda head: setattr(head, "metric", "cosine"),
    ],
)
def test_thresholds_do_not_outlive_a_change_to_the_head(change):
    support, held, query = draw(60), draw(60), draw(200, spread=1.5)[0]
    conformal = Decider(BEKNN()).fit(*support).conformalize(*held)
    change(conformal.head)
    loaded = Decider(BEKNN(**conformal.head.options()))
    loaded.load_state_dict(conformal.state_dict())
    for stale in (conformal, loaded, copy.deepcopy(conformal)):
        for call in (stale.predict_set, stale.is_novel, stale.assess):
            with pytest.raises(ValueError, match="conformalize"):
                call(query)
    assert conformal.conformalize(*held).predict_set(query).any()
    # Thresholds that came from the support alone are simply measured again.
    fitted = Decider(BEKNN()).fit(*support)
    fitted.is_novel(query)
    change(head := fitted.head)
    fresh = Decider(BEKNN(**head.options())).fit(head.support, head.labels, num_classes=3)
    assert torch.equal(fitted.is_novel(query), fresh.is_novel(query))
