import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from belieftorch.runtime.chunks import in_chunks, map_chunks, spans


@given(length=st.integers(1, 99), step=st.integers(0, 120))
def test_spans_cover_everything_once_in_the_fewest_pieces(length, step):
    pieces = [range(length)[span] for span in spans(length, step)]
    assert [i for piece in pieces for i in piece] == list(range(length))
    assert max(map(len, pieces)) <= max(step, 1)
    assert len(pieces) == math.ceil(length / max(step, 1))


@given(shape=st.lists(st.integers(1, 5), max_size=3), limit=st.integers(0, 40))
def test_a_batch_is_mapped_within_the_limit(shape, limit):
    values = torch.randn(shape)

    def double(index):
        assert values[index].numel() <= max(limit, 1)
        return 2 * values[index]

    assert_close(map_chunks(double, shape, limit), 2 * values)
    assert_close(map_chunks(double, shape, limit, torch.cat), 2 * values)


def test_streaming_to_cuda_copies_ahead_and_never_waits(cuda):
    rows, copied = torch.randn(100, 3), []

    def total(chunk):
        copied.append(cuda.counts.launches["_to_copy"])
        return chunk.sum(-1)

    found = in_chunks(total, rows, 25, 0, device=cuda.device)
    assert copied == [2, 3, 4, 4]
    assert not cuda.counts.waits
    assert_close(found.cpu(), rows.sum(-1))


@pytest.mark.parametrize("step", [2, 9])
def test_float64_rows_reach_mps_as_float32(mps, step):
    rows = torch.randn(9, 3, dtype=torch.float64)
    assert_close(in_chunks(torch.neg, rows, step, 0, device=mps.device).cpu(), -rows.float())
