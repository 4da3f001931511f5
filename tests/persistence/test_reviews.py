"""A head's review of its labels is stored with it, and 0.1.0's is worked out once on loading.

0.1.0 saved the files `format1/reviewed_*`, from synthetic rows with wrong, set-valued or soft
labels. `test_models` checks their answers.
"""

import copy
import pickle

import pytest
import torch
from torch.nn.functional import one_hot
from torch.testing import assert_close

import belieftorch as bt
from belieftorch.persistence import read_metadata
from tests.persistence.examples import FOLDER, QUERY, X, Y

NOISY = Y.where(torch.arange(len(Y)) > 7, (Y + 1) % 3)
PAIRS = (one_hot(Y) + one_hot(NOISY)).bool()
OLD_HEADS = ("beknn", "eknn_sets", "knn_coarse", "prototype_batch", "best_few", "transductive_soft")


class Counting(bt.BEKNN):
    reviews = 0

    def review(self, support, *, trust):
        Counting.reviews += 1
        return super().review(support, trust=trust)


@pytest.fixture(autouse=True)
def _count_from_zero():
    Counting.reviews = 0


def old(name):
    """A head that 0.1.0 saved, its state as it was then, some queries and its answers to them."""
    file = FOLDER / "format1" / f"reviewed_{name}.safetensors"
    head, record = bt.load(file), read_metadata(file)
    state = head.state_dict()
    del state["label_posterior"], state["review_trusted"]
    query, expected = (torch.tensor(v).double() for v in (record["query"], record["answers"][0]))
    return head, state, query, expected


def gives(head, query, expected):
    found = head(query.to(head.support)).exp().cpu().double()
    return torch.allclose(found, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", OLD_HEADS)
def test_an_old_head_keeps_its_answers_until_it_learns_again(name, tmp_path):
    head, _, query, expected = old(name)
    bt.save(head, tmp_path / "head")
    assert gives(bt.load(tmp_path / "head"), query, expected)
    assert gives(copy.deepcopy(head).float(), query, expected)
    head.rebuild()
    assert not gives(head, query, expected)


def test_a_subclass_reviews_an_old_state_once_and_as_it_did_then():
    head, state, query, expected = old("beknn")
    own = Counting(**head.options())
    own.load_state_dict(state)
    own.load_state_dict(own.state_dict())
    assert gives(own, query, expected)
    assert Counting.reviews == 1


def test_an_old_state_loads_on_a_gpu(gpu):
    head, state, query, expected = old("knn_coarse")
    head.to(gpu.device).load_state_dict(state)
    assert gives(head, query, expected)


@pytest.mark.parametrize(
    ("labels", "trust"),
    [(NOISY, False), (PAIRS, True), (20 * NOISY, False)],
    ids=["wrong", "sets", "gaps"],
)
def test_only_a_change_is_reviewed(labels, trust):
    head, loaded = Counting(trust_labels=trust).fit(X, labels), Counting(trust_labels=trust)
    loaded.load_state_dict(head.state_dict())
    loaded.load_state_dict({}, strict=False)
    for twin in (loaded, copy.deepcopy(head), pickle.loads(pickle.dumps(head))):
        assert torch.equal(twin(QUERY), head(QUERY))
        assert torch.equal(twin.float().half().double().predict(QUERY), head.predict(QUERY))
    assert Counting.reviews == 1
    loaded.metric = "cosine"
    loaded.add(QUERY, Y[:6]).remove(rows=[0])
    assert Counting.reviews == 4


@pytest.mark.parametrize("labels", [NOISY, PAIRS], ids=["wrong", "sets"])
def test_a_review_that_doubted_the_labels_does_not_serve_a_head_that_trusts_them(labels):
    head = bt.Prototype()
    head.load_state_dict(bt.Prototype(trust_labels=False).fit(X, labels).state_dict())
    assert_close(head(QUERY), bt.Prototype().fit(X, labels)(QUERY))


def test_a_review_does_not_outlast_the_weights_of_the_transform():
    def unfitted():
        return bt.Prototype(transform=torch.nn.Linear(4, 2).double(), trust_labels=False)

    head, whole, part = unfitted().fit(X, NOISY), unfitted(), unfitted().fit(X, NOISY)
    torch.nn.init.normal_(head.transform.weight)
    whole.load_state_dict(head.state_dict())
    part.load_state_dict(head.transform.state_dict(prefix="transform."), strict=False)
    expected = bt.Prototype(transform=head.transform, trust_labels=False).fit(X, NOISY)(QUERY)
    assert_close(whole(QUERY), expected)
    assert_close(part(QUERY), expected)
