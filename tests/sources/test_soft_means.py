import pytest
import torch
from torch.nn.functional import cosine_similarity, normalize
from torch.testing import assert_close

from belieftorch.sources.soft_means import gram_if_faster, soft_mean_cosines


@pytest.mark.parametrize("width", [3, 20])
def test_each_row_meets_the_mean_of_the_others(width):
    rows, weights = normalize(torch.randn(2, 9, width), dim=-1), torch.rand(2, 4, 9)
    weights[:, 2:] = 0
    weights[:, 3, 5] = 0.7  # one class is empty, and one has a single row
    found = soft_mean_cosines(weights.requires_grad_(), rows, gram_if_faster(rows))
    for i in range(9):
        means = weights.index_fill(-1, torch.tensor(i), 0) @ rows
        assert_close(found[..., i], cosine_similarity(means, rows[:, i, None], dim=-1))
    assert torch.autograd.grad(found.sum(), weights)[0].isfinite().all()
