"""The choice between PyTorch and a kernel, on a simulated card with stand-ins for the kernels."""

import warnings
from collections import Counter

import pytest
import torch
from torch.testing import assert_close

import belieftorch as bt
from belieftorch.neighbors import dispatch
from belieftorch.neighbors.distances import Space

SUPPORT, QUERY = torch.randn(50, 40, generator=torch.Generator().manual_seed(0)).split([30, 20])
LABELS = torch.arange(30) % 3
EXPECTED = bt.BEKNN().fit(SUPPORT, LABELS)(QUERY).detach()


class Card:
    """Runs BEKNN under `auto`, with a kernel whose fault and time a test sets."""

    def __init__(self):
        self.calls, self.fault, self.seconds = 0, lambda found, cancelled: found, 1

    def in_classes(self, classes, queries, k, tile, cancelled):
        self.calls += 1
        return [self.fault(Space().least(classes, queries, k, 2**20), cancelled)]

    def timeit(self, run, number):
        before = self.calls
        run()
        return self.seconds if self.calls > before else 2

    def uses_kernel(self, queries=20):
        """Whether the kernel runs in a second search, after any trial. Both must be right."""
        head = bt.BEKNN().fit(SUPPORT.cuda(), LABELS)
        for _ in range(2):
            before = self.calls
            assert_close(head(QUERY[:queries].cuda()).cpu(), EXPECTED[:queries])
        return self.calls > before


@pytest.fixture
def card(cuda, kernels, monkeypatch):
    card = Card()
    monkeypatch.delenv("BELIEFTORCH_KERNELS")
    monkeypatch.setattr(kernels, "in_classes", card.in_classes)
    monkeypatch.setattr(dispatch, "timeit", card.timeit)
    monkeypatch.setattr(dispatch, "_FEWEST_PAIRS", 100)
    monkeypatch.setattr(dispatch, "_PAIRS_BEFORE_TRIAL", 100)
    monkeypatch.setattr(dispatch, "_pairs", Counter())
    monkeypatch.setattr(dispatch, "_verdicts", {})
    monkeypatch.setattr(dispatch, "_failures", [])
    with warnings.catch_warnings(action="error"):
        yield card


@pytest.mark.parametrize(("seconds", "used"), [(1, True), (3, False)])
def test_a_kernel_that_agrees_is_used_if_it_is_faster(card, seconds, used):
    card.seconds = seconds
    assert card.uses_kernel() == used


def test_work_of_another_size_gets_its_own_trial(card):
    assert card.uses_kernel(20)
    card.seconds = 3
    assert not card.uses_kernel(5)
    assert card.uses_kernel(19)


def test_the_trial_waits_until_there_was_enough_work_to_repay_it(card, monkeypatch):
    monkeypatch.setattr(dispatch, "_PAIRS_BEFORE_TRIAL", 3 * len(SUPPORT) * len(QUERY))
    assert [card.uses_kernel(), card.uses_kernel()] == [False, True]


FAULTS = {
    "does not build": lambda found, cancelled: 1 / 0,
    "has the error of TF32": lambda found, cancelled: found * 1.001,
    "gives NaN": lambda found, cancelled: found.index_fill(-1, torch.tensor([3]).cuda(), torch.nan),
    "gives infinity": lambda found, cancelled: found + torch.inf,
    "recomputes close pairs wrongly": lambda found, cancelled: found + (cancelled > 0.01),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_kernel_gives_one_notice_and_no_answer(card, fault):
    card.fault = FAULTS[fault]
    with pytest.warns(UserWarning, match="failed its trial") as notices:
        assert not any([card.uses_kernel(20), card.uses_kernel(5)])
    assert len(notices) == 1


@pytest.mark.parametrize(("width", "gap"), [(384, 784), (1024, 1120), (2048, 1810)])
def test_an_exact_kernel_passes_where_pytorch_s_product_errs_most(card, kernels, width, gap):
    def exact(classes, queries, k, tile, cancelled):
        card.calls += 1
        squared = torch.cdist(classes.values.double(), queries.values.double()).square()
        return [squared.sort(-2).values[..., :k, :].float()]

    kernels.in_classes, rows = exact, torch.randn(700, width)
    rows[::2, 0] += gap
    bt.BEKNN().fit(rows[:300].cuda(), torch.arange(300) % 50)(rows[300:].cuda())
    assert card.calls == 4


def test_work_that_a_kernel_declines_goes_to_pytorch(card, kernels):
    kernels.in_classes = lambda *work: None
    assert not card.uses_kernel()


def test_small_or_deterministic_work_gets_no_trial(card):
    card.uses_kernel(2)
    torch.use_deterministic_algorithms(True)
    try:
        card.uses_kernel(20)
    finally:
        torch.use_deterministic_algorithms(False)
    assert card.calls == 0


@pytest.mark.parametrize(("hip", "capability"), [("6.4", (9, 4)), (None, (7, 5))])
def test_a_card_without_tf32_gets_no_trial_and_no_notice(card, hip, capability):
    with pytest.MonkeyPatch.context() as patches:
        patches.setattr(torch.version, "hip", hip)
        patches.setattr(torch.cuda, "get_device_capability", lambda _: capability)
        card.uses_kernel()
    assert card.calls == 0


def test_without_triton_auto_uses_pytorch_and_triton_is_refused(card, monkeypatch):
    monkeypatch.setattr(dispatch, "find_spec", lambda name: None)
    assert not card.uses_kernel()
    monkeypatch.setenv("BELIEFTORCH_KERNELS", "triton")
    with pytest.raises(ImportError, match="needs Triton"):
        card.uses_kernel()


@pytest.mark.parametrize("head", [bt.BEKNN, bt.KNN, bt.EKNN, bt.Prototype, bt.BestHead])
@pytest.mark.parametrize("queries", [1, 20])
def test_a_setting_that_cannot_be_followed_is_refused(head, queries, kernels, monkeypatch):
    monkeypatch.setattr(kernels, "INTERPRETED", False)
    for value, advice in (("fast", "one of auto, torch, triton"), ("triton", "TRITON_INTERPRET=1")):
        monkeypatch.setenv("BELIEFTORCH_KERNELS", value)
        with pytest.raises(ValueError, match=advice):
            head().fit(SUPPORT, LABELS)(QUERY[:queries])
