import pytest
import torch

from tests.simulated import simulated


def test_tensors_hold_values_and_refuse_the_cpu(gpu):
    x = torch.arange(6.0).to(gpu.device)
    assert x.device == (x + 1).device == torch.zeros(2, device=x.device).device == gpu.device
    assert torch.tensor([1.0], device=gpu.kind).device == x.new_ones(1).device == gpu.device
    assert torch.nn.Linear(6, 1).to(gpu.device)(x).device == gpu.device
    assert x[x > 3].cpu().tolist() == [4, 5]
    with pytest.raises(RuntimeError, match="same device"):
        x + torch.ones(6)
    with pytest.raises(TypeError, match="numpy"):
        x.numpy()


def test_launches_and_waits_are_counted(cuda):
    x = torch.ones(4).cuda()
    with cuda.counting() as counts:
        (x.view(2, 2).double() * 2).sum().item()
    assert counts.launches == {"_to_copy": 1, "mul": 1, "sum": 1, "_local_scalar_dense": 1}
    assert counts.waits.total() == 1
    assert max(counts.float64.values()) == 4


def test_mps_refuses_float64(mps):
    with pytest.raises(TypeError, match="float64"):
        torch.ones(2, dtype=torch.float64).to("mps")
    with pytest.raises(TypeError, match="float64"):
        torch.ones(2, device="mps").double()


def test_the_patches_are_undone():
    before = torch.cuda.is_available, torch.backends.cudnn.enabled
    with simulated():
        assert torch.cuda.is_available()
    assert (torch.cuda.is_available, torch.backends.cudnn.enabled) == before
