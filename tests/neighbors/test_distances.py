import pytest
import torch
from scipy.spatial.distance import cdist
from torch.testing import assert_close

from belieftorch.neighbors import Pool, pairwise_distances
from belieftorch.neighbors.distances import STANDARD


@pytest.mark.parametrize("width", [1, 32, 33, 700])
@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("grad", [False, True])
def test_agrees_with_scipy_far_from_the_origin(width, exact, grad):
    a, b = torch.randn(300, width) + 1e4, torch.randn(400, width) + 1e4
    found = pairwise_distances(a.clone().requires_grad_(grad), b, exact=exact)
    assert_close(found.double(), torch.tensor(cdist(a, b)), atol=0, rtol=1e-5)


@pytest.mark.parametrize("width", [1, 64])
@pytest.mark.parametrize("values", [[0, 600000, 600050], [0, 1, 2, 600000, 600050]])
def test_close_points_far_from_the_rest_keep_their_distance(width, values):
    points = torch.zeros(2, len(values), width)
    points[..., 0] = torch.tensor(values)
    assert_close(
        pairwise_distances(points, points), (points[..., :1] - points[:, None, :, 0]).abs()
    )


def test_a_point_is_at_distance_zero_from_itself_even_in_a_traced_graph():
    points = torch.randn(50, 512) * 100
    traced = torch.compile(pairwise_distances, fullgraph=True, backend="eager")
    for distances in (pairwise_distances, traced):
        assert not distances(points, points).diagonal().any()


def test_a_nan_stays_in_its_own_row():
    points = torch.randn(5, 64) * 100
    query = points.clone()
    query[0, 0] = torch.nan
    found = pairwise_distances(query, points)
    assert found[0].isnan().all()
    assert not found.diagonal()[1:].any()


def test_different_widths_are_refused():
    with pytest.raises(ValueError, match=r"\(2, 10\) and \(3, 640\)"):
        pairwise_distances(torch.zeros(2, 10), torch.zeros(3, 640))


def test_close_pairs_are_recomputed_on_a_gpu(gpu):
    points = torch.randn(2, 90, 64)
    points[..., 0] = 30000 * (torch.arange(90) % 3)
    found = pairwise_distances(points.to(gpu.device), points.to(gpu.device)).cpu()
    assert_close(found[1].double(), torch.tensor(cdist(points[1], points[1])), atol=0, rtol=1e-5)


@pytest.mark.parametrize("episodes", [3, 8])
def test_a_large_pool_gathers_each_episode_s_rows(episodes):
    points = torch.randn(6001, 40)
    support, query = torch.randint(6001, (episodes, 2, 3)), torch.randint(6001, (episodes, 7))
    expected = torch.cdist(points[support.flatten(1)], points[query]).transpose(0, 1)
    found = Pool(points).table(support, query).squared.sqrt()
    assert_close(found.view_as(expected), expected, atol=1e-3, rtol=0)


def test_a_pool_keeps_its_gradients_after_a_call_without_them():
    pool, rows = Pool(torch.randn(9, 40, requires_grad=True)), torch.arange(4).view(1, 2, 2)
    with torch.no_grad():
        pool.table(rows, rows[0, :1] + 5)
    assert pool.table(rows, rows[0, :1] + 5).per_class(1).requires_grad


def test_functionalize_gives_the_eager_distances():
    points = torch.randn(9, 40) + 1000 * (torch.arange(9) % 2)[:, None]
    found = torch.func.functionalize(pairwise_distances)(points, points)
    assert_close(found, pairwise_distances(points, points))


def test_float64_queries_of_float32_points_keep_float64_s_accuracy():
    points = torch.randn(20, 100) / 10
    found = STANDARD.squared(STANDARD.place(points), STANDARD.place(points.double()))
    assert_close(found, torch.tensor(cdist(points, points)).square(), atol=1e-12, rtol=0)
