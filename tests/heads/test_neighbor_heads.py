import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.neighbors import KNeighborsClassifier, NearestCentroid
from torch.testing import assert_close

from belieftorch.heads import BEKNN, EKNN, KNN, Prototype
from belieftorch.sources.votes import default_reach
from belieftorch.support import as_support
from belieftorch.transforms import Center, Compose, UnitLength
from tests.heads.oracle import HEADS, TRAINABLE, clusters, probabilities

every_head = pytest.mark.parametrize("name", HEADS)


@every_head
@pytest.mark.parametrize("width", [3, 40])
@pytest.mark.parametrize("sizes", [(5, 5, 5), (1, 7, 2, 4), (2, 2), (400, 3, 1)])
def test_agrees_with_enumeration(name, width, sizes):
    support, labels, query = clusters(sizes, width, queries=3)
    if name == "eknn" and max(sizes) > 100:
        support, labels = support[:60], torch.cat([labels[:57], torch.arange(3)])
    head = HEADS[name]().fit(support, labels)
    expected = probabilities(name, support, labels, query)
    assert_close(head(query).exp(), expected, atol=1e-10, rtol=0)
    best = expected.gather(-1, head.predict(query)[:, None])
    assert_close(best[:, 0], expected.amax(-1))


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("weights", ["uniform", "distance"])
def test_knn_agrees_with_scikit_learn(metric, weights):
    support, labels, query = clusters((30, 50, 9), 40)
    support[0] = 0
    peer = KNeighborsClassifier(7, weights=weights, metric=metric).fit(support, labels)
    head = KNN(7, weighted=weights == "distance", metric=metric).fit(support, labels)
    assert_close(head(query).exp(), torch.tensor(peer.predict_proba(query)))


def test_prototype_agrees_with_scikit_learn():
    support, labels, query = clusters((30, 50, 9), 40, queries=100)
    expected = NearestCentroid().fit(support, labels).predict(query)
    assert Prototype().fit(support, labels).predict(query).tolist() == expected.tolist()


@every_head
@pytest.mark.parametrize("width", [3, 40])
def test_every_form_of_support_gives_one_answer(name, width):
    support, query = torch.randn(2, 3, 4, 5, width).double(), torch.randn(2, 3, 6, width).double()
    flat, labels = support.flatten(2, 3), torch.arange(4).repeat_interleave(5)
    expected = HEADS[name]().fit(support)(query)
    assert expected.shape == (2, 3, 6, 4)
    assert_close(HEADS[name]().fit(flat[1, 2], labels)(query[1, 2]), expected[1, 2])
    assert_close(HEADS[name]().fit(flat, labels)(query), expected)
    assert_close(HEADS[name]()(query, support=support), expected)
    assert_close(HEADS[name]()(query, support=flat, labels=labels.expand(2, 3, -1)), expected)
    assert_close(HEADS[name]().fit(support[1, 2])(query)[1, 2], expected[1, 2])
    assert_close(HEADS[name]().fit(support[1])(query)[1], expected[1])
    assert_close(HEADS[name]().fit(support)(query[1, 2])[1, 2], expected[1, 2])


@every_head
@given(seed=st.integers(0, 999), width=st.sampled_from([2, 40]))
def test_an_episode_does_not_depend_on_its_batch_or_its_padding(name, seed, width):
    torch.manual_seed(seed)
    support, query = torch.randn(3, 8, width).double(), torch.randn(3, 4, width).double()
    labels = torch.randint(-1, 3, (3, 8))
    labels[:, 3] = 1
    support[labels < 0] = math.nan
    together = HEADS[name](num_classes=3).fit(support, labels)(query)
    for i, real in enumerate(labels >= 0):
        alone = HEADS[name](num_classes=3).fit(support[i, real], labels[i, real])(query[i])
        assert_close(together[i].exp(), alone.exp())


@every_head
@pytest.mark.parametrize("batch", [(), (9,)])
def test_a_small_memory_budget_changes_nothing(name, batch):
    support, labels, _ = clusters((700, 30, 2, 300, 31), 40)
    support = support + torch.randn(*batch, *support.shape).double() / 10
    query = torch.randn(*batch, 60, 40).double() / 6
    small, large = (HEADS[name](memory=m).fit(support, labels) for m in (2**16, 2**29))
    assert_close(small(query), large(query))
    assert_close(small.evidence(query).conflict(), large.evidence(query).conflict())
    assert_close(small.novelty_score(query), large.novelty_score(query))


@every_head
@pytest.mark.parametrize("width", [1, 64])
def test_tied_classes_are_equally_probable_and_the_first_is_predicted(name, width):
    point = torch.randn(width)
    head = HEADS[name]().fit(torch.stack([point, -point]), torch.tensor([1, 0]))
    first, second = head(torch.zeros(1, width))[0]
    assert first == second
    assert_close(first.exp(), torch.tensor(0.5))
    assert head.predict(torch.zeros(1, width)) == 0


def test_neighbours_tied_at_the_kth_distance_share_its_place():
    support = torch.tensor([[0.5], [1.0], [-1.0], [1.0], [1.0], [9.0]])
    head = KNN(3).fit(support, torch.tensor([0, 0, 1, 1, 2, 2]))
    assert_close(head(torch.zeros(1, 1)).exp()[0], torch.tensor([1.5, 1.0, 0.5]) / 3)


def test_a_neighbour_at_distance_zero_takes_the_whole_weighted_vote():
    support, labels, _ = clusters((5, 5), 64, dtype=torch.float32)
    head = KNN(5, weighted=True).fit(support, labels)
    assert_close(head(support).exp(), torch.eye(2)[labels])


@every_head
def test_a_far_query_has_finite_probabilities(name):
    head = HEADS[name]().fit(torch.tensor([[0.0], [1.0]]), torch.tensor([0, 1]))
    far = torch.tensor([[1e6]])
    assert_close(head(far).exp().sum(), torch.tensor(1.0))
    if name == "eknn":
        assert head.evidence(far).mass([0, 1]) == 1
    assert head.novelty_score(far) > 1000 * head.novelty_score(torch.tensor([[0.5]]))


@every_head
@pytest.mark.parametrize("width", [3, 40])
def test_squares_that_overflow_give_no_nan(name, width):
    support, labels, query = clusters((5, 4), width, dtype=torch.float32)
    support[1, 0] = query[0, 0] = query[1, 1] = 1e30
    assert_close(HEADS[name]().fit(support, labels)(query).exp().sum(-1), torch.ones(7))


@pytest.mark.parametrize("name", TRAINABLE)
def test_log_probabilities_stay_finite_under_overwhelming_evidence(name):
    support, labels, query = clusters((5, 5, 5), 640, dtype=torch.float32)
    assert HEADS[name]().fit(support * 1e4, labels)(query * 1e4).isfinite().all()


@every_head
def test_an_empty_class_is_impossible(name):
    support, labels, query = clusters((5, 4), 3)
    head = HEADS[name](num_classes=4).fit(support, labels * 2)
    expected = HEADS[name]().fit(support, labels)(query).exp()
    assert_close(head(query).exp()[:, [0, 2]], expected)
    assert (head(query)[:, [1, 3]] == -math.inf).all()
    assert (head.predict(query * 1e6) % 2 == 0).all()


def test_default_gamma_borrows_for_a_class_without_a_distance():
    def gamma(points, labels):
        support = as_support(torch.tensor(points)[:, None], torch.tensor(labels), None)
        return default_reach(support).pow(-2)

    assert_close(gamma([0.0, 2, 10, 14, 50], [0, 0, 1, 1, 2]), torch.tensor([2.0, 4, 3]) ** -2)
    assert_close(gamma([0.0, 1, 3], [0, 1, 2]), torch.full((3,), 1 / 4))
    assert_close(gamma([5.0, 5], [0, 1]), torch.ones(2))


def test_denoeux_does_not_depend_on_the_unit_and_takes_a_given_gamma():
    support, labels, query = clusters((6, 4, 5), 3)
    expected = EKNN(5).fit(support, labels)(query)
    assert_close(EKNN(5).fit(support * 1e-7, labels)(query * 1e-7), expected)
    gamma = default_reach(as_support(support, labels, None)).pow(-2)
    assert_close(EKNN(5, gamma=gamma).fit(support, labels)(query), expected)


def test_temperature_is_a_change_of_unit_for_beknn():
    support, labels, query = clusters((6, 4, 5), 3)
    expected = BEKNN().fit(support / 4, labels)(query / 4)
    assert_close(BEKNN(temperature=4).fit(support, labels)(query), expected)


@every_head
def test_an_unfitted_transform_is_fitted_on_each_support(name):
    support, query = torch.randn(3, 4, 5, 6).double() + 5, torch.randn(3, 7, 6).double() + 5
    head = HEADS[name](transform=Compose([Center(), UnitLength()]))
    mean = support.mean((1, 2), keepdim=True)
    expected = HEADS[name]().fit(UnitLength()(support - mean))(UnitLength()(query - mean[:, 0]))
    assert_close(head.fit(support)(query), expected)
    assert not head.transform.is_fitted


@every_head
def test_contributions_add_up_to_the_contour(name):
    support, labels, query = clusters((6, 1, 5), 3)
    head = HEADS[name](temperature=2).fit(support.round(decimals=1), labels)
    found = head.contributions(query)
    contour = head.evidence(query).contour()
    assert_close(found.evidence.sum(-2).softmax(-1), contour / contour.sum(-1, keepdim=True))
    if found.rows is not None:
        nearest = torch.cdist(query, head.support).argmin(-1, keepdim=True)
        assert (found.rows == nearest).any(-1).all()


def test_beknn_names_the_row_behind_each_piece_of_evidence():
    support, labels, query = clusters((6, 3, 300), 40)
    evidence, rows, _ = BEKNN().fit(support, labels).contributions(query)
    distances = torch.cdist(query, support)
    expected = distances.amin(-1, keepdim=True) - distances.gather(-1, rows)
    assert_close(evidence, expected[..., None] * torch.eye(3)[labels[rows]])


@every_head
def test_adding_and_removing_equals_fitting_again(name):
    support, labels, query = clusters((6, 4, 5), 3)
    old = labels < 2
    head = HEADS[name]().fit(support[old], labels[old]).add(support[~old], labels[~old])
    assert_close(head(query), HEADS[name]().fit(support, labels)(query))
    expected = HEADS[name](num_classes=3).fit(support[old][1:], labels[old][1:])(query)
    assert_close(head.remove(classes={2}, rows=[0])(query), expected)


@every_head
def test_a_nan_query_has_nan_probabilities(name):
    support, labels, query = clusters((6, 4), 3)
    query[0, 0] = math.nan
    found = HEADS[name]().fit(support, labels)(query).isnan()
    assert found[0].all()
    assert not found[1:].any()


def test_the_index_follows_a_transform_that_is_trained():
    support, labels, query = clusters((6, 4), 3, dtype=torch.float32)
    head = BEKNN(transform=torch.nn.Linear(3, 2)).fit(support, labels)
    head(query)[:, 0].sum().backward()
    torch.optim.SGD(head.parameters(), lr=1).step()
    assert_close(head(query), head(query, support=support, labels=labels))


@every_head
def test_no_queries_give_no_answers(name):
    support, labels, query = clusters((6, 4), 40)
    assert HEADS[name]().fit(support, labels)(query[:0]).shape == (0, 2)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda x, y: BEKNN(k_per_class=0), "k_per_class"),
        (lambda x, y: KNN(2.5), "k must be"),
        (lambda x, y: BEKNN(metric="manhattan"), "euclidean, cosine"),
        (lambda x, y: BEKNN(temperature=0), "temperature"),
        (lambda x, y: EKNN(alpha=1), "alpha"),
        (lambda x, y: EKNN(gamma=[1, 2, 3]).fit(x, y), "3 values.*2 classes"),
        (lambda x, y: BEKNN().fit(x, y[1:]), "each of its 10 samples"),
        (lambda x, y: BEKNN().fit(x, y.float()), "integers"),
        (lambda x, y: BEKNN().fit(x, y - 2), "-1 for padding"),
        (lambda x, y: BEKNN(num_classes=1).fit(x, y), "num_classes=1"),
        (lambda x, y: BEKNN().fit(x), "Pass labels"),
        (lambda x, y: BEKNN().fit(x.log(), y), "support holds NaN"),
        (lambda x, y: BEKNN().predict(x, support=x.log(), labels=y), "support holds NaN"),
        (lambda x, y: BEKNN().fit(x, y).predict(x.log()), "query holds NaN"),
        (lambda x, y: BEKNN().fit(x, y)(x[:, :2]), r"3 features.*\(10, 2\)"),
        (lambda x, y: BEKNN().fit(x.expand(2, -1, -1), y)(x.expand(3, -1, -1)), "batch"),
        (lambda x, y: BEKNN().fit(x, y).remove(classes=[2]), r"0\.\.1"),
        (lambda x, y: BEKNN().fit(x, y).remove(classes=[0, 1]), "every sample"),
    ],
)
def test_mistakes_are_named(mistake, message):
    support, labels, _ = clusters((6, 4), 3)
    with pytest.raises(ValueError, match=message):
        mistake(support, labels)


def test_an_unfitted_head_says_so():
    with pytest.raises(RuntimeError, match="not fitted"):
        BEKNN()(torch.zeros(1, 2))
