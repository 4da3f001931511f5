"""The GPU path, and graph capture."""

import math

import pytest
import torch

from belieftorch import mass as algebra
from belieftorch.mass import RULES, DenseMass, ProductMass, SingletonMass, combine
from tests.devices import Operations, fake_cuda, needs_cuda
from tests.mass import oracle
from tests.mass.oracle import build, close


def answers(kind, values):
    sources = build(kind, values)
    where = values[..., 0] > 0
    found = [
        combine(sources, rule=rule, dim=1, where=where).log_pignistic().exp()
        for rule in RULES
        if rule != "pcr6"
    ]
    mass = sources.temper(torch.tensor(2.0))
    found += [mass.mass([1]), mass.belief([0, 1]), mass.plausibility([2]), mass.commonality([0])]
    return [*found, *mass.intervals(), mass.discount(0.5).conflict(), mass.argmax()]


@pytest.mark.parametrize("kind", oracle.KINDS)
def test_fake_cuda_runs_the_same_operations_for_any_batch(kind):
    counts = []
    for rows, sources in ((2, 3), (500, 60)):
        with fake_cuda(), Operations() as operations:
            found = answers(kind, torch.randn(rows, sources, 8, device="cuda"))
        assert {answer.device.type for answer in found} == {"cuda"}
        counts.append((operations.count, operations.reads))
    assert counts[0] == counts[1] == (counts[0][0], 0)


def test_operations_do_not_grow_with_the_classes():
    def count(size):
        with fake_cuda(), Operations() as operations:
            ProductMass(torch.zeros(7, size, device="cuda")).log_pignistic()
        return operations.count

    assert count(3) == count(16)
    assert count(100) == count(10_000)


@needs_cuda
@pytest.mark.parametrize("kind", oracle.KINDS)
def test_cuda_agrees_with_the_cpu(kind):
    values = torch.randn(50, 4, 8, dtype=torch.float64)
    for ours, theirs in zip(answers(kind, values.cuda()), answers(kind, values), strict=True):
        close(ours.cpu(), theirs)
    pcr6 = [
        combine(build(kind, v), rule="pcr6", dim=1).pignistic() for v in (values.cuda(), values)
    ]
    close(pcr6[0].cpu(), pcr6[1])


def toolbox(kind, values):
    sources = build(kind, values)
    mass, size = sources[:, 0], sources.num_classes
    other = build("singleton", values[:, 1])
    found = [combine(sources[:, :2], rule="pcr6", dim=1), mass.condition([0, 2]), mass.temper(0.5)]
    found += [combine([mass.discount(values[:, 0, 0].sigmoid()), other], rule=r) for r in RULES]
    found += [algebra.keep_largest(mass, 2), algebra.coarsen(mass, [[0], range(1, size)])]
    found += [algebra.refine(mass, [[i, i + size] for i in range(size)])]
    found += [DenseMass.from_commonality(torch.ones_like(values))]
    measures = algebra.nonspecificity, algebra.discord, algebra.deng_entropy
    return [
        *(result.pignistic() for result in found),
        *(measure(mass) for measure in measures),
        algebra.jousselme_distance(mass, other),
        algebra.decompose(mass).log_weights,
        algebra.plausibility_loss(mass, torch.zeros(len(mass), dtype=torch.long)),
        algebra.sample(mass, 3, generator=torch.Generator().manual_seed(0)),
    ]


@pytest.mark.parametrize("kind", ["product", "sparse"])
def test_a_simulated_gpu_gives_the_cpus_answers_in_a_fixed_order(gpu, kind):
    values = torch.randn(3, 2, 8)
    with gpu.counting() as counts:
        found = answers(kind, values.to(gpu.device)) + toolbox(kind, values.to(gpu.device))
    assert all("sums.py" in line for line in counts.unordered)  # which adds only zeros
    for ours, theirs in zip(found, answers(kind, values) + toolbox(kind, values), strict=True):
        assert ours.device.type == gpu.device.type
        close(ours.cpu(), theirs, 2e-5)


@pytest.mark.parametrize("size", [10, 100])
def test_fusing_discounted_sources_needs_no_float64_on_a_gpu(gpu, size):
    def fuse(logs):
        products, votes = ProductMass(logs), SingletonMass.from_log_doubt(logs)
        found = [combine([*products.discount(0.9), votes[0]])]
        found += [combine(votes, dim=0, rule=rule) for rule in ("cautious", "murphy", "deng")]
        return torch.stack([mass.pignistic() for mass in found])

    logs = -torch.rand(3, 6, size) * torch.tensor([0.01, 0.1, 0.5, 1, 5, 50])[:, None]
    with gpu.counting() as counts:
        found = fuse(logs.to(gpu.device))
    assert not counts.float64
    close(found.cpu(), fuse(logs), 2e-5)


def test_ties_stay_exact_on_a_gpu(gpu):
    logs = (-torch.rand(37, 21, 1)).expand(-1, -1, 33).contiguous().to(gpu.device)
    assert not combine(ProductMass(logs), dim=1).argmax().any()


def test_values_are_checked_on_a_gpu(gpu):
    bad = torch.tensor([math.nan, 0.5]).to(gpu.device)
    for make in (ProductMass, SingletonMass, DenseMass, SingletonMass(bad[1:]).discount):
        with pytest.raises(ValueError, match="holds nan"):
            make(bad)
    with gpu.counting() as counts:
        ProductMass(bad, validate_args=False).pignistic()
    assert not counts.waits


def test_named_and_mixed_masses_can_be_traced_and_mapped():
    def fuse(logs):
        product = ProductMass(logs, frame=range(1, 13)).discount(0.5)
        return combine([product, SingletonMass.from_log_doubt(logs)]).log_pignistic()

    logs = -torch.rand(3, 12)
    close(torch.vmap(fuse)(logs), fuse(logs), 1e-5)
    close(torch.compile(fuse, backend="eager", fullgraph=True)(logs), fuse(logs), 1e-5)


def test_queries_and_rules_can_be_traced_and_mapped():
    def ask(logs):
        votes = SingletonMass.from_log_doubt(logs)
        fused = [combine(votes, dim=-1, rule=rule) for rule in ("yager", "deng")]
        fused.append(combine(ProductMass(logs), dim=-1, rule="murphy").unnormalized())
        mask = logs[..., 0, :] > -0.5
        return torch.stack([mass.belief(mask) + mass.mass(mask) for mass in fused], -1)

    logs = -torch.rand(4, 2, 3)
    close(torch.vmap(ask)(logs), ask(logs), 1e-5)
    close(torch.compile(ask, backend="eager", fullgraph=True)(logs), ask(logs), 1e-5)


class Decide(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("w", torch.tensor(0.5))

    def forward(self, logs):
        masses = [
            ProductMass(logs[:, :5]),
            ProductMass(logs),
            SingletonMass.from_log_doubt(logs[:, :5]),
            SingletonMass.from_weights(logs[:, :5].exp()),
        ]
        tempered = [mass.temper(self.w) for mass in masses]
        return [m.log_pignistic() for m in tempered] + [m.argmax() for m in tempered]


def awkward_rows():
    logs = -torch.rand(9, 100) * 5
    logs[0], logs[1], logs[2, 1] = 0, -math.inf, -math.inf
    return logs


@pytest.fixture(scope="module")
def exported():
    # Strict export goes through the tracer that torch.compile(fullgraph=True) uses.
    shapes = ({0: torch.export.Dim("rows")},)
    return torch.export.export(Decide(), (-torch.rand(4, 100),), dynamic_shapes=shapes, strict=True)


def test_export_with_a_dynamic_batch(exported):
    for logs in (awkward_rows(), awkward_rows()[:1]):
        for ours, theirs in zip(exported.module()(logs), Decide()(logs), strict=True):
            close(ours, theirs, 1e-5)


def test_onnx(exported):
    pytest.importorskip("onnxscript")
    pytest.importorskip("onnxruntime")
    program, logs = torch.onnx.export(exported, verbose=False), awkward_rows()
    for ours, theirs in zip(program(logs), Decide()(logs), strict=True):
        close(ours, theirs, 1e-5)


def test_inference_mode_leaves_nothing_behind():
    logs = -torch.rand(3, 7)
    with torch.inference_mode():
        ProductMass(logs).log_pignistic()
    ProductMass(logs.requires_grad_()).log_pignistic()[0, 0].backward()
    assert logs.grad[0, 0] > 0
