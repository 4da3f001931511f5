import pytest
import torch
from scipy.stats import beta, chisquare, kstest

from belieftorch.episodes import EpisodeSampler

LABELS = torch.repeat_interleave(torch.tensor([20, 600, 25, 31, 40, 22, 20]))


def test_episodes_are_pinned_for_every_release():
    drawn = EpisodeSampler(LABELS, way=2, shot=2, query=1, seed=7).draw(9999, 10000)
    assert drawn.support.tolist() == [[[741, 753], [701, 711]]]
    assert drawn.query.tolist() == [[[752], [677]]]


def test_an_episode_depends_on_its_seed_and_number_alone():
    whole = EpisodeSampler(LABELS).draw(0, 50)
    part = EpisodeSampler(LABELS, unknown=2).draw(30, 40)
    assert torch.equal(part.support, whole.support[30:40])
    assert torch.equal(part.query[:, :5], whole.query[30:40])
    other = EpisodeSampler(LABELS, seed=1).draw(0, 50).support
    assert not (other[:, None] == whole.support).flatten(2).all(-1).any()


def test_rows_are_of_their_class_and_never_repeat():
    labels = LABELS[torch.randperm(len(LABELS))]
    support, query = EpisodeSampler(labels, unknown=2).draw(0, 500)
    classes = labels[query[..., :1]]
    assert (labels[query] == classes).all()
    assert (labels[support] == classes[:, :5]).all()
    assert (classes[..., 0].sort().values == torch.arange(7)).all()
    assert torch.cat([support.flatten(1), query.flatten(1)], 1).sort().values.diff().all()


def test_every_place_is_uniform_over_classes_and_over_all_their_rows():
    support, query = EpisodeSampler(LABELS, way=3).draw(0, 30_000)
    expected = 30_000 / 7 / LABELS.bincount()[LABELS].double()
    for rows in (support[:, 0, 0], support[:, 2, 4], query[:, 1, 14]):
        assert chisquare(rows.bincount(minlength=len(LABELS)), expected).pvalue > 1e-3


@pytest.mark.parametrize("options", [{}, {"imbalance": 2, "label_noise": 0.4}])
def test_a_batch_of_no_episodes_is_empty(options):
    sampler = EpisodeSampler(torch.arange(900) % 9, unknown=1, **options)
    assert [part.shape for part in sampler.draw(4, 4)] == [(0, 5, 5), (0, 6, 15)]
    assert (sampler.truth(4, 4).shape, sampler.order(4, 4).shape) == ((0, 75), (0, 90))


def test_the_protocols_depend_on_seed_and_number_alone_and_pair_with_plain_episodes():
    labels = torch.arange(900) % 9
    plain = EpisodeSampler(labels, unknown=2).draw(0, 50)
    uneven = EpisodeSampler(labels, unknown=2, imbalance=2).draw(0, 50)
    noisy = EpisodeSampler(labels, unknown=2, label_noise=0.4).draw(0, 50)
    assert torch.equal(uneven.support, plain.support)
    assert torch.equal(uneven.query[:, 5:], plain.query[:, 5:])
    assert torch.equal(noisy.query, plain.query)
    assert torch.equal(noisy.support.flatten(1).sort()[0], plain.support.flatten(1).sort()[0])
    both = EpisodeSampler(labels, imbalance=2, label_noise=0.4).draw(30, 40)
    assert torch.equal(both.support, noisy.support[30:40])
    assert torch.equal(both.query, uneven.query[30:40, :5])


@pytest.mark.parametrize("imbalance", [0.5, 2])
def test_uneven_shares_follow_the_dirichlet_distribution(imbalance):
    sampler = EpisodeSampler(torch.arange(9000) % 6, query=200, imbalance=imbalance)
    shares = (sampler.truth(0, 1000) == 3).double().mean(1)
    assert kstest(shares, beta(imbalance, 4 * imbalance).cdf).pvalue > 1e-3


@pytest.mark.parametrize(("imbalance", "each"), [(0.001, 3), (0.5, 4)])
def test_uneven_queries_are_of_their_class_and_never_repeat(imbalance, each):
    sampler = EpisodeSampler(LABELS, query=each, imbalance=imbalance)
    support, query = sampler.draw(0, 300)
    classes = LABELS[support[..., 0]]
    assert torch.equal(LABELS[query.flatten(1)], classes.gather(1, sampler.truth(0, 300)))
    assert torch.cat([support.flatten(1), query.flatten(1)], 1).sort().values.diff().all()


def test_classes_too_small_for_uneven_queries_are_named():
    with pytest.raises(ValueError, match="'0' has 20 samples, too few for imbalance=2"):
        EpisodeSampler(LABELS, imbalance=2)
    with pytest.raises(ValueError, match="'0' has 35 samples, too few"):  # a third would be redrawn
        EpisodeSampler(torch.arange(210) % 6, imbalance=2)


@pytest.mark.parametrize(
    ("noise", "shot", "counts"), [(0.4, 5, {2}), (0.3, 5, {1, 2}), (0.4, 1, {0, 1})]
)
def test_wrong_labels_have_their_share_and_come_from_anywhere(noise, shot, counts):
    support, query = EpisodeSampler(LABELS, shot=shot, label_noise=noise).draw(0, 4000)
    classes = LABELS[query[..., 0]]
    source = (LABELS[support][..., None] == classes[:, None, None]).double()
    wrong = LABELS[support] != classes[..., None]
    assert set(wrong.sum(-1).unique().tolist()) == counts
    # For each class and place in its support, how often the row is of each of the five classes.
    expected = torch.full((5, 5), noise / 4).fill_diagonal_(1 - noise)[:, None]
    assert (source.mean(0) - expected).abs().max() < 0.03


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"way": 2}, "'wren' has 6 samples.*need 20"),
        ({"way": 3}, "needs 3 classes, but the data have 2"),
        ({"way": 2, "unknown": 1}, "unknown=1 needs 3 classes"),
        ({"shot": 0}, "shot must be"),
        ({"imbalance": 0}, "imbalance must be"),
        ({"imbalance": True}, "imbalance must be"),
        ({"label_noise": 40}, "label_noise must be"),
        ({"label_noise": 0.4, "way": 1}, "another class"),
        ({"seed": "one"}, "seed must be"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        EpisodeSampler(["gull"] * 30 + ["wren"] * 6, **options)
