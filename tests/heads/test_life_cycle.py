"""Whatever is done to a fitted head, it answers as a fresh one would, or it refuses."""

import contextlib
import copy
import pickle
import random

import pytest
import torch
from sklearn.datasets import load_iris
from torch import nn
from torch.testing import assert_close

import belieftorch as bt
from belieftorch.sources import ClassMean
from belieftorch.transforms import Center, Power
from tests.heads.oracle import clusters

X, Y, QUERY = clusters((9, 7, 8), 5, dtype=torch.float32)

COMMON = {"temperature": [0.5, 2], "num_classes": [None, 5]}
STORED = {**COMMON, "transform": [lambda: None, Center, Power, lambda: Center().fit(X + 1)]}
DISTANCE = {**STORED, "metric": ["euclidean", "cosine", "unknown"], "exact": [True, False]}
# For each head: how to make it, and the values that its options may be set to.
HEADS = {
    "beknn": (bt.BEKNN, {**DISTANCE, "k_per_class": [1, 4, 0]}),
    "knn": (bt.KNN, {**DISTANCE, "k": [None, 2], "weighted": [True, False]}),
    "eknn": (
        bt.EKNN,
        {
            **DISTANCE,
            "variant": ["paper", "denoeux"],
            "gamma": [None, 2, [1, 2, 3]],
            "alpha": [0.5],
        },
    ),
    "prototype": (bt.Prototype, DISTANCE),
    "best": (bt.BestHead, {**STORED, "k_per_class": [1, 2]}),
    "attributes": (
        lambda: bt.AttributeFusion(n_components=1),
        {**COMMON, "n_components": [1, 2], "rule": ["cautious", "murphy"], "bpa": ["xu", "belief"]},
    ),
    "fusion": (
        lambda: bt.Fusion({"near": bt.BEKNN(), "mean": ClassMean()}, reliability=1),
        {**COMMON, "reliability": [0.5, 1], "rule": ["murphy"], "columns": [None, {"mean": [1]}]},
    ),
}


@pytest.mark.parametrize("name", HEADS)
@pytest.mark.parametrize("seed", range(4))
def test_any_sequence_of_steps(name, seed, tmp_path):
    make, values = HEADS[name]
    draw, rows = random.Random(seed), list(range(18))
    head, compared = make().fit(X[rows], Y[rows]), 0
    for _ in range(16):
        step = draw.choice(["set"] * 4 + ["fit", "add", "edit", "to", "mode", "copy", "save"])
        with contextlib.suppress(ValueError, TypeError):
            if step == "set":
                option = draw.choice(sorted(values))
                value = draw.choice(values[option])
                setattr(head, option, value() if callable(value) else copy.copy(value))
            elif step == "fit":
                drawn = draw.sample(range(len(X)), 20)
                head.fit(X[drawn], Y[drawn])
                rows = drawn
            elif step == "add":
                head.add(X[-3:], Y[-3:])
                rows = [*rows, -3, -2, -1]
            elif step == "edit" and isinstance(head.transform, Center):
                head.transform.fit(X * draw.random())
            elif step == "edit" and isinstance(head.transform, Power):
                head.transform.exponent = 0.5 + draw.random()
            elif step == "edit" and name == "fusion":
                head.sources["near"].k_per_class = draw.choice([1, 2])
                head.sources["mean"].direction = draw.random() < 0.2
            elif step == "to":
                head.to(draw.choice([torch.float32, torch.float64]))
            elif step == "mode":
                head.train(draw.random() < 0.5)
            elif step == "copy":
                head = draw.choice([copy.deepcopy, lambda h: pickle.loads(pickle.dumps(h))])(head)
            elif step == "save":
                bt.save(head, tmp_path / "head")
                head = bt.load(tmp_path / "head")
        try:
            found = head(QUERY).exp().float()
        except ValueError:
            assert not head.keeps_support
            with pytest.raises(ValueError, match="Call fit"):
                bt.save(head, tmp_path / "head")
            continue
        fresh = type(head)(**copy.deepcopy(head.options())).fit(X[rows], Y[rows])
        assert_close(found, fresh(QUERY).exp(), atol=2e-3, rtol=0)
        compared += 1
    assert compared


def test_the_support_and_the_queries_pass_through_one_map():
    network = nn.Sequential(nn.Linear(5, 8), nn.BatchNorm1d(8), nn.Dropout())
    head = bt.BEKNN(transform=network).fit(X + 9, Y)

    def expected():
        frozen = copy.deepcopy(network).eval()
        return bt.BEKNN().fit(frozen(X + 9), Y)(frozen(QUERY + 9))

    for change in (
        head.eval,
        head.train,
        lambda: network(X),  # moves the running statistics
        lambda: network[0].weight.data.mul_(2),
        lambda: setattr(network[1], "eps", 5.0),
    ):
        change()
        assert_close(head(QUERY + 9), expected())
    assert network.training


def test_a_fitted_head_follows_weights_that_are_swapped_or_trained_in_a_graph():
    head = bt.BEKNN(transform=nn.Linear(5, 5, bias=False)).fit(X.view(3, 8, 5))
    plain = bt.BEKNN().fit(X.view(3, 8, 5))(QUERY)
    assert_close(torch.func.functional_call(head, {"transform.weight": torch.eye(5)}, QUERY), plain)
    torch.compiler.reset()
    compiled = torch.compile(head, backend="eager", fullgraph=True)
    compiled(QUERY)
    nn.init.eye_(head.transform.weight)
    assert_close(compiled(QUERY), plain)


def test_the_revision_changes_only_when_the_answers_may():
    head = bt.BEKNN(transform=Center().fit(X)).fit(X, Y)
    first = head.revision
    head.temperature = 3
    assert copy.deepcopy(head.double().eval()).revision == head.revision == first
    head.transform.fit(X + 1)
    assert head.revision != first


@pytest.mark.parametrize("make", [bt.AttributeFusion, bt.BEKNN, lambda: bt.KNN(transform=Center())])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.filterwarnings("ignore:The support stays")
def test_half_precision_does_not_round_a_fit_away(make, dtype):
    features, labels = map(torch.tensor, load_iris(return_X_y=True))
    features = features.float() + 1000
    head = make().fit(features, labels)
    expected = head.predict(features)
    assert torch.equal(head.to(dtype).predict(features), expected)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_adding_rows_gives_the_head_that_was_fitted_on_all_of_them(metric):
    features, labels = torch.randn(60, 5, dtype=torch.float64), torch.arange(60) % 3
    labels[[45, 57]] = 4
    head = bt.BEKNN(metric=metric).fit(features[:40], labels[:40])
    twin = copy.copy(head.add(features[40:42], labels[40:42]))
    for rows in (slice(42, 44), slice(44, 60)):
        head.add(features[rows], labels[rows])
    fresh = bt.BEKNN(metric=metric).fit(features, labels)
    assert_close(head(QUERY), fresh(QUERY))
    assert_close(head.contributions(QUERY)[:2], fresh.contributions(QUERY)[:2])
    twin.add(-features[:1], labels[:1])
    assert torch.equal(head.support, features)


def test_a_head_that_can_extend_its_state_learns_from_the_new_rows_alone():
    class Counting(bt.Head):
        def learn(self, support):
            return [len(support.labels)]

        def extend(self, state, rows):
            return [*state, len(rows.labels)]

        def weigh(self, query, state):
            return bt.ProductMass(-torch.tensor(state).float().expand(len(query), -1))

    head = Counting().fit(X, Y).add(X[:2], Y[:2]).add(X[:1], Y[:1])
    assert head.evidence(QUERY).log_possibility[0].diff().tolist() == [22, 1]


@pytest.mark.parametrize("make", [bt.BEKNN, bt.KNN, bt.Prototype, bt.BestHead, bt.AttributeFusion])
def test_empty_classes_cost_nothing_but_their_place_in_the_answer(make):
    numbers = torch.tensor([7, 5000, 100_000])
    dense, sparse = make().fit(X, Y), make()
    sparse.load_state_dict(make().fit(X, numbers[Y]).state_dict())
    assert_close(sparse(QUERY)[:, numbers], dense(QUERY))
    assert_close(sparse.evidence(QUERY).contour().sum(-1), dense.evidence(QUERY).contour().sum(-1))
    assert torch.equal(sparse.predict(QUERY), numbers[dense.predict(QUERY)])
    found = sparse.contributions(QUERY[:2]).evidence
    assert_close(found[..., numbers], dense.contributions(QUERY[:2]).evidence)
    assert sparse._stored_fit.num_classes == 3


@pytest.mark.parametrize("name", HEADS)
def test_an_empty_batch_of_episodes(name):
    found = HEADS[name][0]()(torch.empty(0, 4, 5), support=torch.empty(0, 3, 2, 5))
    assert found.shape == (0, 4, 3)


@pytest.mark.parametrize("name", HEADS)
def test_a_head_on_a_gpu_takes_rows_from_the_cpu_and_checks_them(name, gpu):
    head = HEADS[name][0]().fit(X.double(), Y)
    expected = head(QUERY).exp().float()
    assert_close(head.to(gpu.device)(QUERY).exp().cpu().float(), expected, atol=1e-3, rtol=0)
    assert_close(head.fit(X.to(gpu.device), Y)(QUERY).exp().cpu(), expected, atol=1e-3, rtol=0)
    bad = X.clone()
    bad[3, 2] = torch.inf if head.takes_missing else torch.nan
    with pytest.raises(ValueError, match="olumn 2"):
        head.fit(bad.to(gpu.device), Y)
    with pytest.raises(ValueError, match="olumn 2"):
        head.predict(bad.to(gpu.device))


@pytest.mark.parametrize("kind", ["trained", "refitted"])
def test_a_graph_follows_a_transform_that_changed_since_the_last_call(kind):
    transform = nn.Linear(5, 5) if kind == "trained" else Center().fit(X)
    head = bt.BEKNN(transform=transform).fit(X, Y)
    torch.compiler.reset()
    compiled = torch.compile(head, backend="eager", fullgraph=True)
    compiled(QUERY)
    nn.init.eye_(transform.weight) if kind == "trained" else transform.fit(X + 4)
    expected = bt.BEKNN().fit(X, Y)(QUERY)
    assert_close(compiled(QUERY), expected, atol=1e-4, rtol=0)
    assert_close(torch.export.export(head, (QUERY,)).module()(QUERY), expected, atol=1e-4, rtol=0)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_dropout_is_off_in_a_scripted_transform():
    head = bt.BEKNN(transform=torch.jit.script(nn.Sequential(nn.Dropout()))).fit(X, Y)
    assert torch.equal(head(QUERY), bt.BEKNN().fit(X, Y)(QUERY))
    assert head.transform.training


def test_changes_that_go_around_the_options_are_noticed():
    class Two(bt.BEKNN):
        def __init__(self):
            super().__init__(2, transform=nn.BatchNorm1d(5))

    head = Two().fit(X, Y)
    for change in (
        lambda: setattr(head, "metric", "cosine"),
        lambda: head.transform.running_mean.data.add_(3),
        lambda: head.transform.register_forward_hook(lambda *call: call[2].square()),
        lambda: head.support.mul_(2),
        lambda: setattr(head, "labels", (Y + 1) % 3),
        lambda: copy.copy(head).fit(-X, Y),
    ):
        change()
        fresh = bt.BEKNN(2, metric=head.metric, transform=head.transform)
        assert_close(head(QUERY), fresh.fit(head.support, head.labels)(QUERY))
    assert torch.equal(head.support, 2 * X)


@pytest.mark.parametrize("name", HEADS)
def test_loading_another_modules_weights_leaves_the_fit(name):
    model = nn.Sequential(nn.Linear(5, 5), HEADS[name][0]().fit(X, Y))
    before = model[1](QUERY)
    model.load_state_dict({"0.bias": torch.zeros(5)}, strict=False)
    assert torch.equal(model[1](QUERY), before)


def test_an_option_that_is_set_before_the_fit_is_checked():
    head = bt.EKNN()
    head.variant = "Paper"
    with pytest.raises(ValueError, match="variant must be"):
        head.fit(X, Y)


def test_float32_does_not_round_the_means_away():
    head = bt.AttributeFusion(n_components=1).fit(X.double() + 1e9, Y)
    expected = head.predict(QUERY.double() + 1e9)
    assert torch.equal(head.float().predict(QUERY.double() + 1e9), expected)


def test_a_head_s_rows_keep_their_groups_through_edits_and_loading():
    groups = torch.arange(len(Y)) // 3
    head = bt.BEKNN().fit(X, Y, groups=groups).add(X[:2] + 1, Y[:2]).remove(rows=[0])
    loaded = bt.BEKNN()
    loaded.load_state_dict(head.state_dict())
    found = loaded.double().support_groups
    assert torch.equal(found[:-2], groups[1:])
    assert len(found.unique()) == len(groups.unique()) + 2
    assert "support_groups" not in head.fit(X, Y).state_dict()


def test_a_source_with_many_empty_classes_can_be_moved_after_a_fusion_has_fitted_it():
    source = bt.AttributeFusion(n_components=1)
    fusion = bt.Fusion({"attributes": source}, reliability=1).fit(X, Y * 50)
    expected = fusion(QUERY)
    assert_close(fusion.double()(QUERY).float(), expected)


@pytest.mark.parametrize("classes", [None, 3])
def test_labels_are_reviewed_whatever_number_of_classes_the_head_was_made_with(classes):
    head = bt.AttributeFusion(n_components=1, num_classes=50, trust_labels=False)
    assert head.fit(X, Y, num_classes=classes)(QUERY).shape[-1] == (classes or 50)


def test_a_subclass_s_own_methods_get_tensors():
    class Refits(bt.AttributeFusion):
        def refit(self, features, labels):
            return super().refit(features.float(), labels)

    class Fits(bt.BEKNN):
        def fit(self, support, labels, *, num_classes=None):
            return super().fit(support.float(), labels, num_classes=num_classes)

        def audit(self, support, labels, *, threshold):
            return super().audit(support.float(), labels, threshold=threshold)

    for head in (Refits(n_components=1), Fits()):
        decider = bt.Decider(head.fit(X, Y)).conformalize(X, Y, cv=3)
        assert len(decider.set_scores) == len(decider.audit(X, Y, threshold=0).rows) == len(Y)


def test_a_fusion_whose_source_has_changed_can_be_moved_and_copied_but_still_refuses():
    fusion = bt.Fusion({"a": bt.AttributeFusion(1), "b": ClassMean()}).fit(X, Y)
    fusion.sources["a"].max_components = 2
    with pytest.raises(ValueError, match="was changed"):
        copy.deepcopy(fusion.double())(QUERY)


def test_a_cast_is_no_change_to_a_fusion_s_source():
    near = bt.BEKNN(temperature=1.7, learn_temperature=True)
    fusion = bt.Fusion({"near": near, "mean": ClassMean()}).fit(X, Y)
    expected = fusion.predict(QUERY)
    assert torch.equal(fusion.half().predict(QUERY), expected)


def test_a_fitted_head_moves_to_the_meta_device():
    assert bt.BEKNN().fit(X, Y).to("meta")(QUERY.to("meta")).shape == (len(QUERY), 3)
