import pytest
import torch

from belieftorch.runtime.sums import sum_by_index


@pytest.mark.parametrize("dim", [0, 1, -1])
@pytest.mark.parametrize("form", ["line", "full", "rows"])
def test_sums_match_scatter_add(gpu, dim, form):
    values = torch.randn(5, 9, 7)
    values[1, 2, 3] = torch.inf
    shape = {"line": [1, 1, 1], "full": [5, 9, 7], "rows": [5, 9, 1]}[form]
    shape[dim] = values.shape[dim]
    index = torch.randint(3, shape)
    wanted = (
        torch.zeros_like(values).narrow(dim, 0, 4).scatter_add(dim, index.expand_as(values), values)
    )
    index = index.flatten() if form == "line" else index
    torch.testing.assert_close(sum_by_index(values, index, 4, dim), wanted)
    found = sum_by_index(values.to(gpu.device), index.to(gpu.device), 4, dim)
    torch.testing.assert_close(found.cpu(), wanted)
    assert gpu.kind == "mps" or not gpu.counts.unordered
