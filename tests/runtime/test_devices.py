import pytest
import torch

from belieftorch.runtime import full_precision, resolve_device

backends = torch.backends
SETTINGS = {"cuda": backends.cuda.matmul, "cpu": backends.mkldnn.conv}


@pytest.fixture(autouse=True)
def _default_precision():
    yield
    for setting in (backends, backends.cudnn, *SETTINGS.values()):
        setting.fp32_precision = "none"


@pytest.mark.parametrize("kind", SETTINGS)
@pytest.mark.parametrize("own", ["none", "tf32"])
def test_a_setting_stays_inherited_or_pinned_as_it_was(kind, own):
    setting = SETTINGS[kind]
    backends.fp32_precision, setting.fp32_precision = "tf32", own
    with full_precision(torch.device(kind)):
        assert setting.fp32_precision == "ieee"
    assert setting.fp32_precision == backends.fp32_precision == "tf32"
    backends.fp32_precision = "none"
    assert setting.fp32_precision == own


def test_overlapping_calls_keep_full_precision_until_the_last_ends():
    setting, device = SETTINGS["cuda"], torch.device("cuda")
    setting.fp32_precision = "tf32"
    first = full_precision(device)
    first.__enter__()
    with full_precision(device):
        first.__exit__(None, None, None)
        assert setting.fp32_precision == "ieee"
    assert setting.fp32_precision == "tf32"


def test_auto_takes_a_card_that_works(cuda):
    assert resolve_device("auto").type == "cuda"


def test_a_card_without_kernels_gives_the_cpu_or_a_clear_error(cuda, monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device")

    monkeypatch.setattr(torch, "ones", fail)
    with pytest.warns(UserWarning, match="Running on the CPU.*no kernel image"):
        assert resolve_device("auto").type == "cpu"
    with pytest.raises(ValueError, match="no kernel image"):
        resolve_device("cuda")


def test_mps_is_used_only_when_asked_for(mps):
    assert resolve_device("auto").type == "cpu"
    assert resolve_device("mps").type == "mps"
