"""The Triton kernels: in the interpreter against float64 brute force, and built for a card."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from scipy.spatial.distance import cdist
from torch.autograd import forward_ad
from torch.testing import assert_close

from belieftorch import BEKNN, EKNN, KNN
from belieftorch.neighbors import Pool, dispatch
from belieftorch.neighbors.distances import Points
from belieftorch.neighbors.index import Index
from belieftorch.support import as_support
from benchmarks.gpu import kernels as timings
from benchmarks.speed.harness import Settings
from fewshot import evaluate

# The interpreter warns of each overflow, which the kernels expect.
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:triton")


@pytest.fixture
def launches(monkeypatch, kernels):
    """Insist on the kernels, and list those that ran."""
    if not kernels.INTERPRETED:
        pytest.skip("needs TRITON_INTERPRET=1; `make check-gpu` runs the kernels on a card")
    names, launch = [], kernels._launch

    def counted(kernel, *rest, **options):
        names.append(kernel.__name__)
        launch(kernel, *rest, **options)

    monkeypatch.setenv("BELIEFTORCH_KERNELS", "triton")
    monkeypatch.setattr(kernels, "_launch", counted)
    return names


def plain(rows, width):
    return torch.randn(rows, width)


def ties(rows, width):
    return torch.randint(2, (5, width)).float()[torch.randint(5, (rows,))]


def large_column(rows, width):
    points = torch.randn(rows, width)
    points[:, 0] = 20_000 * (torch.arange(rows) % 2)
    return points


def huge(rows, width):
    return torch.randn(rows, width) * 1e25


KINDS = pytest.mark.parametrize("kind", [plain, ties, large_column, huge])


def close(found, expected):
    assert_close(found.double(), expected, atol=0, rtol=2e-5)


def nearest_of_each(support, labels, query, k):
    """`(C, k, Q)`, in float64."""
    distances = torch.tensor(cdist(support, query))
    own = labels[:, None] == torch.arange(labels.max() + 1)[:, None, None]
    return distances.where(own, torch.inf).sort(1).values[:, :k]


@KINDS
@pytest.mark.parametrize(("width", "k"), [(1, 1), (5, 8), (33, 3), (50, 5)])
def test_a_support_of_uneven_classes(launches, kind, width, k):
    labels = torch.repeat_interleave(torch.tensor([9, 1, 0, 4, 1]))[torch.randperm(15)]
    support, query = kind(15 + 7, width).split([15, 7])
    query[:2] = support[:2]
    found = Index(as_support(support, labels, None)).nearest(query, k)
    close(found, nearest_of_each(support, labels, query, k))
    assert set(launches) == {"_scan_lanes"}


@pytest.mark.parametrize(("sizes", "queries"), [([2] * 37, 131), ([131, 70], 3), ([3, 3], 1)])
def test_more_classes_queries_or_rows_than_a_tile_holds(launches, sizes, queries):
    labels = torch.repeat_interleave(torch.tensor(sizes))
    support, query = torch.randn(len(labels), 35), torch.randn(queries, 35)
    found = Index(as_support(support, labels, None)).nearest(query, 2)
    close(found, nearest_of_each(support, labels, query, 2))
    assert launches


@pytest.mark.parametrize("batch", [(2,), (2, 1)])
def test_a_batch_of_supports_with_padding(launches, batch):
    support, query = large_column(24, 40).view(2, 12, 40), large_column(10, 40).view(2, 5, 40)
    labels = torch.tensor([[0, 1, 2] * 4, [0] * 7 + [1, 2, 2, -1, -1]])
    index = Index(as_support(support.view(*batch, 12, 40), labels.view(*batch, 12), None))
    found = index.nearest(query.view(*batch, 5, 40), 3).view(2, 3, 3, 5)
    close(found, torch.stack([*map(nearest_of_each, support, labels, query, (3, 3))]))
    assert set(launches) == {"_scan_episodes"}


@KINDS
@pytest.mark.parametrize(
    ("way", "shot", "queries", "width"),
    [(5, 5, 9, 40), (3, 1, 131, 3), (9, 5, 2, 33), (2, 67, 2, 5)],
)
def test_episodes(launches, kind, way, shot, queries, width):
    points = kind(200, width)
    support, query = torch.randint(200, (2, way, shot)), torch.randint(200, (2, queries))
    query[:, 0] = support[:, 0, 0]
    exact = torch.tensor(cdist(points, points))[support[..., None], query[:, None, None]]
    exact = exact.permute(1, 2, 0, 3).flatten(2)
    table = Pool(points).table(support, query, per_class=3, overall=3)
    votes = table.overall(3)
    assert launches == ["_scan_episodes"]
    close(table.per_class(3), exact.sort(1).values[:, :3])
    close(votes.distances, exact.flatten(0, 1))
    squared = table.squared.flatten(0, 1)
    assert torch.equal(votes.shares > 0, squared <= squared.sort(0).values[2])
    assert kind is not ties or torch.equal(squared.double(), exact.flatten(0, 1).square().round())
    assert torch.equal(votes.shares.sum(0), 3 * votes.whole[0])


def test_a_table_for_each_class_s_nearest_measures_the_rest_only_when_asked(launches):
    points, rows, query = torch.randn(20, 40), torch.arange(12).view(1, 3, 4), torch.tensor([[15]])
    table, exact = Pool(points).table(rows, query, per_class=2), cdist(points[:12], points[15:16])
    exact = torch.tensor(exact).view(3, 4, 1)
    close(table.per_class(2), exact.sort(1).values[:, :2])
    assert len(launches) == 1
    close(table.squared, exact**2)
    close(table.per_class(4), exact.sort(1).values)


def test_a_row_outside_the_pool_is_refused_before_a_kernel_reads_it(launches):
    with pytest.raises((IndexError, RuntimeError), match="out of"):
        Pool(torch.randn(9, 40)).table(torch.tensor([[[9]]]), torch.tensor([[0]]))
    assert not launches


@pytest.mark.parametrize("width", [4, 40])
def test_a_nan_stays_in_its_own_query(launches, width):
    support, query, labels = torch.randn(9, width), torch.randn(3, width), torch.arange(9) % 3
    query[1, 2] = torch.nan
    found = Index(as_support(support, labels, None)).nearest(query, 1)
    assert found[..., 1].isnan().all()
    close(found[..., ::2], nearest_of_each(support, labels, query[::2], 1))


def test_the_paper_s_four_heads_share_one_launch(launches, monkeypatch):
    labels = torch.arange(120) % 6
    features = torch.randn(120, 40) + torch.eye(40)[labels] * 3
    heads = [BEKNN(), KNN(), KNN(weighted=True), EKNN(variant="paper")]
    found = evaluate(heads, features, labels, episodes=3, query=4)
    assert launches == ["_scan_episodes"]
    monkeypatch.setenv("BELIEFTORCH_KERNELS", "torch")
    for name, expected in evaluate(heads, features, labels, episodes=3, query=4).items():
        assert torch.equal(found[name].per_episode, expected.per_episode)
        assert found[name].ece == pytest.approx(expected.ece, abs=1e-5)


def test_what_no_kernel_covers_gets_the_same_answers_from_pytorch(launches):
    support, query, labels = torch.randn(40, 40), torch.randn(3, 40), torch.arange(40) % 2
    head = BEKNN().fit(support, labels)
    expected = head(query)
    launches.clear()
    assert_close(head(query.double()).float(), expected)
    assert_close(head(query.clone().requires_grad_()), expected)
    assert_close(torch.export.export(head, (query,)).module()(query), expected)
    assert_close(BEKNN(exact=True).fit(support, labels)(query), expected)
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(query[:, :4], query[:, 4:8])
        assert dispatch.search(lambda: "torch", "", *[Points(dual, None)] * 2, sizes=[3]) == "torch"
    tight = Index(as_support(torch.randn(1, 2, 3000, 4), None, None), memory=2**16)
    assert tight.nearest(torch.randn(45, 4), 3).isfinite().all()
    found = Index(as_support(support, labels, None)).nearest(query, 12)
    close(found, nearest_of_each(support, labels, query, 12))
    assert not launches


def test_both_build_for_tensor_cores_and_spill_few_registers(kernels, tmp_path):
    settings = {**os.environ, "TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "tests.neighbors.build_kernels", "80", "90"]
    done = subprocess.run(
        command, env=settings, cwd=Path(__file__).parents[2], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    builds = re.findall(r"sm_(\d+) (_scan_\w+) .* (\S+) REG:\d+ STACK:(\d+)", done.stdout)
    assert max(int(build[-1]) for build in builds) <= 128  # bytes for each thread
    assert {build[:-1] for build in builds} == {
        (architecture, name, used)
        for architecture, instruction in (("80", "mma.sync"), ("90", "wgmma"))
        for name in ("_scan_lanes", "_scan_episodes")
        # Narrow rows take direct differences, which need no matrix instruction.
        for used in (instruction, "none")
    }


@pytest.mark.parametrize("job", timings.JOBS)
def test_the_timings_for_a_card_run_the_kernels_and_check_them(launches, job):
    rows = job(Settings(torch.device("cpu"), repeats=1, quick=True))
    assert [row.checked for row in rows] == [True, True, False]
    assert len(launches) == 2
