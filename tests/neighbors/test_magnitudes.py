"""Very large and very small features give the distances that float64 gives."""

import pytest
import torch
from scipy.spatial.distance import cdist
from torch.testing import assert_close

from belieftorch.neighbors import Pool, pairwise_distances
from belieftorch.neighbors.index import Index
from belieftorch.sources.votes import default_reach
from belieftorch.support import as_support

LABELS = torch.arange(12) % 3
SCALES = [
    *((torch.float32, scale) for scale in (1e-35, 1e-22, 1e20, 1e32)),
    *((torch.float64, scale) for scale in (1e-200, 1e200)),
]


def close(found, expected):
    assert_close(found.double(), expected, atol=0, rtol=1e-4)


@pytest.mark.parametrize(("dtype", "scale"), SCALES)
@pytest.mark.parametrize("width", [3, 40])
def test_every_search_scales_with_the_features(dtype, scale, width):
    support, query = torch.randn(12, width, dtype=dtype), torch.randn(5, width, dtype=dtype)
    expected = torch.tensor(cdist(support, query)) * scale
    by_class = expected.view(4, 3, 5).sort(0).values.transpose(0, 1)
    within = torch.stack([support[c == LABELS].double() for c in range(3)])
    spread = torch.stack([torch.pdist(rows).mean() for rows in within]) * scale
    support, query = support * scale, query * scale
    labelled = as_support(support, LABELS, None)
    close(pairwise_distances(query, support).T, expected)
    close(Index(labelled).nearest(query, 2), by_class[:, :2])
    close(Index(labelled, memory=2**20).votes(query, 2).nearest[0], expected.amin(0))
    close(default_reach(labelled), spread)
    rows, queries = torch.arange(12).view(4, 3).T[None], torch.arange(12, 17)[None]
    close(Pool(torch.cat([support, query])).table(rows, queries).per_class(2), by_class[:, :2])


def test_each_episode_has_its_own_unit():
    scales = torch.tensor([1e-25, 1, 1e25])[:, None, None]
    support, query = torch.randn(3, 12, 40), torch.randn(3, 5, 40)
    expected = Index(as_support(support, LABELS, None)).nearest(query, 2) * scales[..., None]
    index = Index(as_support(support * scales, LABELS, None), memory=2**13)
    close(index.nearest(query * scales, 2), expected.double())


@pytest.mark.parametrize("width", [3, 40])
@pytest.mark.parametrize("marker", [1e25, -3.4e38])
def test_markers_of_missing_data_spoil_no_other_distance(width, marker):
    support, query = torch.randn(12, width), torch.randn(5, width)
    expected = torch.tensor(cdist(query, support))
    query[0] = marker
    for _ in range(2):
        found = pairwise_distances(query, support)
        close(found[1:, 1:], expected[1:, 1:])
        assert ((found[0, 1:] > 1e18) & found[0, 1:].isfinite()).all()
        support[0] = marker


def test_distances_that_the_dtype_cannot_add_up_are_refused():
    with pytest.raises(ValueError, match="Divide them by a constant"):
        pairwise_distances(*torch.randn(2, 9, 4) * 1e37)


@pytest.mark.parametrize("row", [23, 29])
def test_a_marker_in_a_small_class_leaves_the_other_classes_their_reach(row):
    support, labels = torch.randn(30, 4), torch.repeat_interleave(torch.tensor([12, 10, 5, 3]))
    expected = default_reach(as_support(support, labels, None))
    support[row, 1] = -3.4e38
    found = default_reach(as_support(support, labels, None))
    close(found[:2], expected[:2].double())
