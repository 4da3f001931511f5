import pytest
import torch

from belieftorch import BEKNN
from belieftorch.backbones import Backbone, BackboneClassifier
from belieftorch.runtime import full_precision, resolve_device

backends = torch.backends
SETTINGS = {"cuda": backends.cuda.matmul, "cpu": backends.mkldnn.conv}


@pytest.fixture(autouse=True)
def _default_precision():
    yield
    torch.set_float32_matmul_precision("highest")
    backends.cudnn.allow_tf32 = True
    for setting in (backends, backends.cudnn, backends.mkldnn.matmul, *SETTINGS.values()):
        setting.fp32_precision = "none"


def settings():
    """Every setting as a user reads it, in both of PyTorch's ways."""
    cudnn, matmul = backends.cudnn, backends.cuda.matmul
    found = [s.fp32_precision for s in (cudnn.conv, cudnn.rnn, backends.mkldnn.matmul, matmul)]
    switches = [lambda: matmul.allow_tf32, lambda: cudnn.allow_tf32]
    for read in (*switches, torch.get_float32_matmul_precision):
        try:
            found.append(read())
        except RuntimeError:
            found.append("mixed")
    return found


WAYS = {
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(backends.cuda.matmul, "allow_tf32", True),
    "fp32_precision": lambda: setattr(backends.cuda.matmul, "fp32_precision", "tf32"),
    "everywhere": lambda: setattr(backends, "fp32_precision", "tf32"),
}


@pytest.mark.parametrize("kind", SETTINGS)
@pytest.mark.parametrize("way", WAYS)
def test_tf32_is_off_inside_and_back_afterwards_however_it_was_allowed(kind, way):
    WAYS[way]()
    before = settings()
    with full_precision(torch.device(kind)):
        assert backends.cuda.matmul.allow_tf32 is False
        assert torch.get_float32_matmul_precision() == "highest"
        assert SETTINGS[kind].fp32_precision == "ieee"
    assert settings() == before


@pytest.mark.parametrize("way", [None, *WAYS])
def test_a_backbone_on_cuda_convolves_in_tf32_only_if_that_was_allowed(cuda, way):
    model, seen = torch.nn.Conv2d(3, 4, 1).cuda(), []
    model.register_forward_hook(lambda *_: seen.append(settings()))
    if way:
        WAYS[way]()
    before = settings()
    with torch.no_grad():
        BackboneClassifier(model, BEKNN()).embed(torch.rand(2, 3, 5, 5))
        Backbone(model, None, "mine")(torch.rand(2, 3, 5, 5))
    expected = ("tf32", True) if way else ("ieee", False)
    assert {(each[0], each[5]) for each in seen} == {expected}
    assert settings() == before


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
