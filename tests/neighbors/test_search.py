import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from torch.testing import assert_close

from belieftorch.heads import BEKNN
from belieftorch.neighbors.groups import class_blocks
from belieftorch.neighbors.index import Index
from belieftorch.neighbors.selection import smallest
from belieftorch.support import as_support
from tests.devices import Operations
from tests.heads.oracle import clusters


@given(rows=st.integers(1, 130), k=st.integers(1, 9), distinct=st.sampled_from([4, 10**6]))
def test_selection_agrees_with_sorting(rows, k, distinct):
    values = torch.randint(distinct, (2, rows, 2**15 // rows)).float()
    values[values == 0] = torch.inf
    before = values.clone()
    assert torch.equal(smallest(values, k), values.sort(-2).values[:, :k])
    assert torch.equal(values, before)


@given(
    sizes=st.lists(st.sampled_from([0, 1, 2, 7, 300, 900]), min_size=1, max_size=6).filter(any),
    memory=st.sampled_from([2**16, 2**29]),
)
def test_each_class_gets_its_nearest_whatever_the_sizes(sizes, memory):
    support, labels, query = clusters(sizes, 40, queries=50)
    index = Index(as_support(support, labels, len(sizes)), memory=memory)
    everything = torch.tensor(cdist(support, query))
    own = everything.where(labels[:, None] == torch.arange(len(sizes))[:, None, None], torch.inf)
    expected = own.sort(1).values[:, : min(3, max(sizes))]
    assert_close(index.nearest(query, 3), expected)
    rows = index.nearest_rows(query, 3)
    assert_close(everything[rows, torch.arange(50)].where(rows >= 0, torch.inf), expected)


def test_very_uneven_classes_need_few_blocks_and_little_padding():
    sizes = (20_000 / torch.arange(1, 1001)).long()
    labels = torch.repeat_interleave(sizes)
    blocks, _ = class_blocks(as_support(torch.zeros(len(labels), 1), labels, None))
    assert len(blocks) < 50
    assert sum(rows.numel() for rows, _ in blocks) < 1.1 * len(labels)


def test_operations_do_not_grow_with_the_classes():
    def count(classes):
        support, labels, query = clusters([2, 4] * classes, 40)
        with Operations() as operations:
            BEKNN().fit(support, labels).predict(query)
        return operations.count

    assert count(2) == count(50)


def test_queries_stream_from_a_memory_mapped_file(tmp_path):
    support, labels, query = clusters((20, 30), 64, queries=2000, dtype=torch.float32)
    np.save(tmp_path / "queries.npy", query.half().numpy())
    mapped = torch.from_numpy(np.load(tmp_path / "queries.npy", mmap_mode="c"))
    head = BEKNN(memory=2**16).fit(support, labels)
    with torch.profiler.profile(profile_memory=True) as profile:
        found = head(mapped)
    assert max(event.cpu_memory_usage for event in profile.events()) < 2**16 < mapped.nbytes
    assert_close(found, BEKNN().fit(support, labels)(query.half()))


@pytest.mark.parametrize("k", [1, 3, 5, 15, 40])
def test_selection_on_a_gpu_agrees_with_sorting_and_avoids_topk_for_a_few(cuda, k):
    values = torch.randint(9, (2, 25, 30)).float()
    values[values == 0] = torch.inf
    expected = values.sort(-2).values[:, :k]
    assert torch.equal(smallest(values.cuda(), k).cpu(), expected)
    assert k > 5 or "topk" not in cuda.counts.launches


@pytest.mark.parametrize("offset", [0, 30000])
def test_large_tiles_select_the_true_nearest(offset):
    support, query = torch.randn(1500, 40), torch.randn(300, 40)
    support[::2, 0] += offset
    query[::2, 0] += offset
    labels = torch.arange(1500) % 7
    found = Index(as_support(support, labels, None)).nearest(query, 3)
    everything = torch.tensor(cdist(support, query))
    expected = torch.stack([everything[labels == c].sort(0).values[:3] for c in range(7)])
    assert_close(found.double(), expected, atol=0, rtol=3e-4)


def test_empty_classes_are_neither_stored_nor_searched():
    labels = torch.tensor([7, 5000, 100_000]).repeat(10)
    support, query = as_support(torch.randn(30, 40), labels, None), torch.randn(4, 40)
    index = Index(support)
    assert len(index.rows) <= 40
    found = index.nearest(query, 1)[:, 0]
    assert found.isfinite().any(-1).nonzero()[:, 0].tolist() == [7, 5000, 100_000]
    assert_close(found[5000], torch.cdist(support.features[1::3], query).amin(0))
    votes = index.votes(query, 1)
    assert len(votes.labels) == 1 + 3
    assert torch.equal(votes.sum_by_class(votes.shares).argmax(0), found.argmin(0))


@pytest.mark.parametrize("search", [Index.nearest, Index.votes])
def test_memory_binds_when_most_pairs_are_recomputed(search):
    support, query = torch.randn(200, 256), torch.randn(20, 256)
    support[3:-3, 0] += 1e5
    support[100], query[:, 0] = support[0], 1e5
    index = Index(as_support(support, torch.arange(200) % 2, None), memory=2**18)
    with torch.profiler.profile(profile_memory=True) as profile:
        search(index, query, 3)
    assert max(event.self_cpu_memory_usage for event in profile.events()) <= 2**18 / 8


def test_uneven_classes_can_be_indexed_inside_a_captured_graph():
    support, labels, query = clusters((3, 0, 9, 0), 5, dtype=torch.float32)
    head = BEKNN(transform=torch.nn.Linear(5, 5)).fit(support, labels, num_classes=4)
    assert_close(torch.compile(head, fullgraph=True, backend="eager")(query), head(query))


@pytest.mark.parametrize("sizes", [(5, 5, 5), (6, 0, 2)])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_one_query_gets_the_answer_that_it_gets_among_others(sizes, metric):
    support, labels, query = clusters(sizes, 40, dtype=torch.float32)
    head = BEKNN(metric=metric, temperature=2).fit(support, labels)
    expected = head(query)[:1]
    assert_close(head(query[:1]), expected)
