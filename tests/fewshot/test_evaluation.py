import numpy as np
import pytest
import torch
from sklearn.linear_model import RidgeClassifier
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import KNeighborsClassifier
from torch import nn
from torch.testing import assert_close

from belieftorch import BEKNNClassifier, ProductMass, Source
from belieftorch.heads import BEKNN, EKNN, KNN, BestHead, Prototype
from belieftorch.neighbors import pool
from belieftorch.transforms import Center, Compose, UnitLength
from fewshot import BestTransform, EpisodeSampler, evaluate, evaluation
from fewshot.preparation import Preparation
from fewshot.runners import runners
from fewshot.tally import Tally
from tests.devices import needs_cuda
from tests.heads.oracle import clusters


def paper_heads():
    return {
        "knn": KNN(),
        "wknn": KNN(weighted=True),
        "eknn_paper": EKNN(variant="paper"),
        "beknn": BEKNN(),
    }


@pytest.fixture
def data():
    features, labels, _ = clusters([20, 25, 40, 21, 30, 22, 60, 20], 40)
    return features + torch.randn_like(features) / 2, labels


@pytest.mark.parametrize("table_rows", [0, 6000])
@pytest.mark.parametrize("whole_numbers", [False, True])
def test_every_figure_agrees_with_a_loop_over_episodes(
    data, table_rows, whole_numbers, monkeypatch
):
    monkeypatch.setattr(pool, "_TABLE_ROWS", table_rows)
    features, labels = data[0].round() if whole_numbers else data[0], data[1]
    heads = {**paper_heads(), "eknn": EKNN(), "mean": Prototype(), "cos": BEKNN(metric="cosine")}
    heads["exact"] = BEKNN(exact=True)
    if whole_numbers:
        del heads["cos"]
    results = evaluate(heads, features, labels, episodes=4, unknown=2, seed=3)
    drawn = EpisodeSampler(labels, unknown=2, seed=3).draw(0, 4)
    truth = torch.arange(75) // 15
    for name, head in heads.items():
        correct, confidence, areas = [], [], []
        for support, query in zip(features[drawn.support], features[drawn.query], strict=True):
            head.fit(support.flatten(0, 1), torch.arange(25) // 5)
            correct.append((head.predict(query[:5].flatten(0, 1)) == truth).double())
            confidence.append(head(query[:5].flatten(0, 1)).amax(-1).exp())
            areas.append(
                roc_auc_score(np.arange(105) >= 75, head.novelty_score(query.flatten(0, 1)))
            )
        accuracy = 100 * torch.stack(correct).mean(1)
        assert_close(results[name].per_episode, accuracy)
        assert results[name].ci95 == pytest.approx(1.96 * accuracy.std().item() / 4**0.5)
        # Means of whole numbers are not whole, so rounding decides their ties.
        assert results[name].auroc == pytest.approx(
            100 * np.mean(areas), abs=0.06 * (name == "mean") + 1e-6
        )
        if name != "knn":  # its confidences lie on the edges of the bins
            correct, confidence = torch.cat(correct), torch.cat(confidence)
            gaps = torch.bincount((confidence * 15).ceil().long(), confidence - correct)
            assert results[name].ece == pytest.approx(gaps.abs().sum().item() / 300, abs=2e-3)


def test_results_do_not_depend_on_the_chunks_or_on_unknown(data, monkeypatch):
    expected = evaluate(paper_heads(), *data, episodes=30)
    monkeypatch.setattr(evaluation, "chunk_bytes", lambda device: 2**17)
    found = evaluate(paper_heads(), *data, episodes=20, unknown=1)
    for name, result in found.items():
        assert torch.equal(result.per_episode, expected[name].per_episode[:20])


def nearest_mean(query, support):
    return -torch.cdist(query, support.mean(-2))


class FitThenCall(nn.Module):
    def fit(self, support):
        self.kept = support

    def forward(self, query):
        return nearest_mean(query, self.kept)


class FitWithLabelsThenPredict:
    def fit(self, support, labels):
        self.head = Prototype().fit(support, labels)

    def predict(self, query):
        return self.head.predict(query)


class Contrary(BEKNN):
    def forward(self, query, **support):
        return -super().forward(query, **support)


def test_anyone_s_head_runs_on_the_same_episodes(data):
    features, labels = data
    heads = [Prototype(), nearest_mean, FitThenCall(), FitWithLabelsThenPredict()]
    heads += [KNN(1), KNeighborsClassifier(1), Contrary()]
    names = np.array(list("abcdefgh"))[labels]
    results = list(evaluate(heads, features.numpy(), names, episodes=10).values())
    for result in results[1:4]:
        assert result.difference(results[0]) == (0, 0)
    assert results[3].ece is None
    assert results[5].difference(results[4]) == (0, 0)
    assert results[6].accuracy < 20 < results[4].accuracy


class Mean(Source):
    def fit(self, support, labels):
        means = [support[labels == c].mean(0) for c in labels.unique()]
        self.register_buffer("means", torch.stack(means))
        return self

    def evidence(self, query):
        distances = torch.cdist(query, self.means)
        return ProductMass(distances.amin(-1, keepdim=True) - distances)

    def novelty_score(self, query):
        return torch.cdist(query, self.means).amin(-1)


def test_a_user_s_source_is_scored_as_a_head_is(data):
    head, source = evaluate([Prototype(), Mean()], *data, episodes=5, unknown=2).values()
    assert source.difference(head) == (0, 0)
    assert (source.ece, source.auroc) == pytest.approx((head.ece, head.auroc))


def test_an_estimator_is_scored_as_its_head_is(data):
    heads = [BEKNN(), BEKNNClassifier(calibration=None, reliability=1), RidgeClassifier()]
    head, estimator, ridge = evaluate(heads, *data, episodes=5, unknown=2).values()
    assert (estimator.accuracy, estimator.auroc) == pytest.approx((head.accuracy, head.auroc))
    assert ridge.accuracy > 20


def test_modules_run_in_evaluation_mode_and_get_their_mode_back(data):
    head, transform = BEKNN(transform=nn.Dropout()), nn.Dropout()
    expected = evaluate(BEKNN(), *data, episodes=5).best
    assert evaluate(head, *data, episodes=5).best.difference(expected) == (0, 0)
    assert evaluate(BEKNN(), *data, episodes=5, transform=transform).best.ece == expected.ece
    assert head.transform.training
    assert transform.training


class ByPosition:
    """Ignores the features, and answers as if the queries came class by class."""

    def __call__(self, query, support):
        classes = (torch.arange(query.shape[1]) // 15).clamp_max(4)
        return torch.eye(5)[classes].expand(len(query), -1, -1)

    def novelty_score(self, query, support):
        return torch.arange(query.shape[1]).expand(len(query), -1)


@pytest.mark.parametrize("options", [{}, {"unknown": 2}, {"imbalance": 1000, "shot": 2}])
def test_a_query_s_position_tells_nothing(data, options):
    result = evaluate(ByPosition(), *data, episodes=300, **options).best
    assert result.accuracy == pytest.approx(20, abs=1)
    assert result.auroc is None or result.auroc == pytest.approx(50, abs=1.5)


def test_logits_probabilities_and_mass_functions_are_told_apart(data):
    head = Prototype()
    forms = {
        "logits": lambda query, support: head(query, support=support) + 3,
        "probabilities": lambda query, support: head(query, support=support).exp(),
        "half": lambda query, support: head(query, support=support).exp().bfloat16(),
        "numpy": lambda query, support: head(query, support=support).exp().numpy(),
        "mass": lambda query, support: head.evidence(query, support=support),
    }
    expected = evaluate(head, *data, episodes=20).best.ece
    for result in evaluate(forms, *data, episodes=20).values():
        assert result.ece == pytest.approx(expected, abs=2e-3), result.head


def test_no_head_vanishes_behind_another_s_name(data):
    def knn_1(query, support):
        return nearest_mean(query, support)

    assert list(evaluate([KNN(), knn_1, KNN(1)], *data, episodes=1)) == ["knn_2", "knn_1", "knn_3"]
    assert len(evaluate({1: KNN(), "1": BEKNN()}, *data, episodes=1)) == 2


def test_a_transform_that_works_in_place_reaches_no_other_head(data):
    features, expected = data[0].clone(), evaluate(BEKNN(), *data, episodes=5).best
    heads = {"relu": BEKNN(transform=nn.ReLU(inplace=True)), "plain": BEKNN()}
    assert evaluate(heads, features, data[1], episodes=5)["plain"].ece == expected.ece
    assert torch.equal(features, data[0])


class Overwrites:
    def adapt(self, base, val, way, shot):
        for tensor in (*base, *val):
            tensor.zero_()

    def __call__(self, query, support):
        scores = nearest_mean(query, support)
        query.zero_(), support.zero_()
        return scores

    def novelty_score(self, query, support):
        return -nearest_mean(query, support).amax(-1)


class CenterInPlace(Center):
    def fit(self, features, labels):
        super().fit(features.clone(), labels)
        features.zero_()
        return self


def test_a_head_that_works_in_place_reaches_no_other_call_and_not_the_caller(data):
    splits = {name: (torch.randn(9, 40) + 3, torch.arange(9)) for name in ("base", "val")}
    given = [*data, *splits["base"], *splits["val"]]
    before, options = [x.clone() for x in given], {"episodes": 5, "unknown": 1, **splits}
    simpleshot = Prototype(transform=Compose([Center(), UnitLength()]))
    expected = evaluate({"head": nearest_mean, "other": simpleshot}, *data, **options)
    heads = {"head": Overwrites(), "fit": Prototype(transform=CenterInPlace()), "other": simpleshot}
    found = evaluate(heads, *data, **options)
    assert found["other"].ece == expected["other"].ece
    assert found["head"].auroc == pytest.approx(expected["head"].auroc)
    assert all(map(torch.equal, given, before))


def test_only_results_on_the_same_episodes_are_paired(data):
    def run(**options):
        return evaluate(KNN(1), *data, **{"episodes": 2, **options}).best

    result = run()
    assert result.difference(run(unknown=1)) == (0, 0)
    for key, value in {"seed": 1, "way": 4, "shot": 4, "query": 4, "episodes": 3}.items():
        with pytest.raises(ValueError, match=f"differ in [a-z ]*{key}"):
            result.difference(run(**{key: value}))
    with pytest.raises(ValueError, match="differ in class sizes"):
        result.difference(evaluate(KNN(1), data[0], torch.arange(238) % 8, episodes=2).best)


@pytest.mark.parametrize("shot", [1, 3, 4])
def test_a_vote_that_must_tie_is_explained(data, shot):
    results = evaluate(paper_heads(), *data, shot=shot, episodes=3)
    tied = [name for name, result in results.items() if result.accuracy == 20]
    assert tied == [name for name, result in results.items() if "note" in result.resolved]
    assert ("\nknn: where k" in str(results)) == bool(tied) == (shot <= 3)


def test_a_transform_s_name_is_refused(data):
    for head in (Prototype(), nearest_mean):
        with pytest.raises(ValueError, match="must be a module"):
            evaluate(head, *data, transform="simpleshot")
    with pytest.raises(ValueError, match="must be a module"):
        Prototype(transform="simpleshot")


@pytest.mark.parametrize("split", ["base", "val"])
@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
def test_learning_from_the_evaluated_rows_is_refused(data, split, dtype):
    with pytest.raises(ValueError, match=f"119 rows of {split} are also among"):
        evaluate(BEKNN(), *data, **{split: (data[0][::2].to(dtype), data[1][::2])}, episodes=1)


def test_unlabelled_rows_of_base_are_no_class(data):
    rows, labels = torch.randn(60, 40), torch.arange(60) % 3 - 1
    head = Prototype(transform=Compose([Center(), UnitLength()]))
    bases = (rows + 9 * (labels < 0)[:, None], labels), (rows[labels >= 0], labels[labels >= 0])
    padded, clean = (evaluate(head, *data, base=base, episodes=5).best for base in bases)
    assert padded.ece == clean.ece


def test_uneven_queries_are_scored_by_their_own_classes():
    labels = torch.arange(800) % 8
    heads = [BEKNN(), nearest_mean]
    for result in evaluate(heads, torch.eye(8)[labels], labels, imbalance=1, episodes=30).values():
        assert result.accuracy == 100


def test_easyfsl_s_methods_run_as_they_are(data):
    methods = pytest.importorskip("easyfsl.methods")
    heads = {
        "ours": nearest_mean,
        "theirs": methods.PrototypicalNetworks(),
        "softmax": methods.PrototypicalNetworks(use_softmax=True),
        "tim": methods.TIM(fine_tuning_steps=2),
        "matching": methods.MatchingNetworks(feature_dimension=40),
    }
    results = evaluate(heads, *data, episodes=3, unknown=1)
    for name in ("theirs", "softmax"):
        assert results[name].difference(results["ours"]) == (0, 0)
        assert results[name].ece == pytest.approx(results["ours"].ece)
    assert [name for name, result in results.items() if result.transductive] == ["tim"]
    assert str(results).splitlines()[-1].split()[:2] == ["tim", "transductive"]


def test_best_head_s_transform_takes_the_place_of_a_baseline_s_own(data):
    class Baseline:
        own_transform = True

        def __call__(self, query, support):
            assert not self.own_transform
            return nearest_mean(query, support)

    base, baseline = clusters([8] * 6, 40)[:2], Baseline()
    results = evaluate(
        [Prototype(), baseline], *data, base=base, transform=BestTransform(), episodes=10
    )
    learned = BestHead().adapt(base).transform
    expected = evaluate(nearest_mean, learned(data[0]), data[1], episodes=10).best
    assert [result.difference(expected) for result in results.values()] == [(0, 0)] * 2
    assert baseline.own_transform
    with pytest.raises(ValueError, match="learned from base or val"):
        evaluate(baseline, *data, transform=BestTransform())


@pytest.mark.parametrize("transform", [None, UnitLength()])
def test_the_paper_s_heads_share_their_distances(data, transform):
    prepare = Preparation(data[0], {}, 5, 5)
    assert len(runners({n: prepare(head, transform) for n, head in paper_heads().items()})) == 1


@pytest.mark.parametrize(("given", "used"), [("base val", "base"), ("val", "val"), ("", "support")])
def test_a_transform_is_fitted_on_the_first_split_that_exists(data, given, used):
    splits = {name: (torch.randn(9, 40).double(), torch.arange(9)) for name in given.split()}
    head = Prototype(transform=Compose([Center(), UnitLength()]))

    def simpleshot(query, support):
        mean = splits[used][0].mean(0) if splits else support.mean((1, 2))[:, None]
        unit = UnitLength()
        support = unit(support.flatten(1, 2) - mean).view_as(support)
        return nearest_mean(unit(query - mean), support)

    ours, theirs = evaluate([head, simpleshot], *data, episodes=20, **splits).values()
    assert ours.difference(theirs) == (0, 0)
    assert ours.resolved == {"transform_fitted_on": used}
    assert not head.transform.is_fitted


def test_the_table_shows_the_paired_difference_from_the_best(data):
    results = evaluate(paper_heads(), *data, episodes=40)
    gaps = results["knn"].per_episode - results.best.per_episode
    assert f"{gaps.mean():.2f} ± {1.96 * gaps.std() / 40**0.5:.2f}" in str(results).splitlines()[1]
    assert evaluate(BEKNN(), *data, episodes=1).records()[0]["ci95"] is None


@pytest.mark.parametrize(
    ("head", "change", "message"),
    [
        (BEKNN(), lambda x: x.index_fill(0, torch.tensor([7]), torch.nan), "NaN.*row 7"),
        (BEKNN(), lambda x: x[1:], r"\(237, 40\) with \(238,\)"),
        (lambda query, support: query, lambda x: x, r"\(2, 75, 40\).*\(2, 75, 5\)"),
        (lambda query, support: nearest_mean(query, support).log(), lambda x: x, "NaN scores"),
        (lambda query, support: query[..., 0].long() + 9, lambda x: x, "labels outside 0..4"),
        (BEKNN, lambda x: x, r"is a class.*BEKNN\(\)"),
        (Overwrites, lambda x: x, "is a class"),
        (lambda q, s: q, lambda x: x, "name the second parameter support"),
        (lambda support, query: query, lambda x: x, "Take the queries first"),
        ("beknn", lambda x: x, "is a str"),
        ({}, lambda x: x, "no head"),
    ],
)
def test_mistakes_are_named(data, head, change, message):
    with pytest.raises(ValueError, match=message):
        evaluate(head, change(data[0]), data[1], episodes=2)


def test_a_gpu_gives_the_cpu_s_results_every_time(data, gpu):
    features, labels = data[0].float().double(), data[1]
    heads = {
        "beknn": BEKNN(),
        "wknn": KNN(weighted=True),
        "mine": nearest_mean,
        "sk": KNeighborsClassifier(1),
    }
    options = {"episodes": 6, "imbalance": 50, "query": 5, "label_noise": 0.2}
    for unknown in (0, 2):
        expected = evaluate(heads, features, labels, unknown=unknown, **options)
        with gpu.counting() as counts:
            found = evaluate(heads, features, labels, unknown=unknown, device=gpu.device, **options)
        assert not counts.unordered
        for name, result in expected.items():
            assert torch.equal(found[name].per_episode, result.per_episode)
            assert found[name].auroc == pytest.approx(result.auroc, abs=0.05)
            assert found[name].ece == pytest.approx(result.ece, abs=1e-4)


@pytest.mark.parametrize("table_rows", [0, 6000])
def test_launches_and_waits_do_not_grow_with_the_episodes(data, cuda, table_rows, monkeypatch):
    monkeypatch.setattr(pool, "_TABLE_ROWS", table_rows)

    def count(episodes):
        with cuda.counting() as counts:
            evaluate(paper_heads(), data[0].float(), data[1], episodes=episodes, device="cuda")
        assert max(counts.float64.values(), default=0) <= 1
        return counts.launches.total(), counts.waits.total()

    launches, waits = count(300)
    assert count(3) == (launches, waits)
    assert launches <= 150
    assert waits <= 4


def test_processes_share_the_episodes_evenly_when_one_chunk_would_hold_them_all(data, monkeypatch):
    monkeypatch.setattr(evaluation.dist, "get_world_size", lambda: 3)
    monkeypatch.setattr(Tally, "merge", lambda self, device: None)
    whole, shares = evaluate(BEKNN(), *data, episodes=10).best.per_episode, []
    for rank in range(3):
        monkeypatch.setattr(evaluation.dist, "get_rank", lambda rank=rank: rank)
        shares.append(evaluate(BEKNN(), *data, episodes=10, distributed=True).best.per_episode)
    assert [int(share.count_nonzero()) for share in shares] == [3, 3, 4]
    assert torch.equal(sum(shares), whole)


@needs_cuda
def test_cuda_agrees_with_the_cpu(data):
    on_cpu, on_cuda = (
        evaluate(paper_heads(), *data, episodes=50, device=d) for d in ("cpu", "cuda")
    )
    for name, result in on_cpu.items():
        assert_close(on_cuda[name].per_episode, result.per_episode)


@pytest.mark.parametrize(
    ("dataset", "way", "expected"),
    [
        ("cub", 5, [55.27, 74.15, 84.97, 85.82, 89.04]),
        ("miniimagenet", 3, [83.53, 88.01, 90.21, 91.84, 92.83]),
    ],
)
def test_real_features_give_the_accuracies_of_a_separate_implementation(
    data_dir, dataset, way, expected
):
    with np.load(data_dir / "features" / dataset / "resnet18" / "novel.npz") as file:
        heads = {**paper_heads(), "prototype": Prototype()}
        results = evaluate(heads, file["features"], file["labels"], way=way)
    assert [result.accuracy for result in results.values()] == pytest.approx(expected, abs=0.4)
