"""The whole library on simulated GPUs, with real values, against the CPU."""

from functools import cache

import pytest
import torch

import belieftorch as bt
from benchmarks.gpu import check, scenarios
from fewshot import evaluate

CPU = torch.device("cpu")


@cache
def on_the_cpu(name):
    return scenarios.run(name, CPU)


# Both devices take the same branches on these.
ONLY_ON_CUDA = [f"heads, {kind}" for kind in ("plain", "ties", "duplicates", "bfloat16")]


@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, "cuda") for name in scenarios.SCENARIOS]
    + [(name, "mps") for name in scenarios.SCENARIOS if name not in ONLY_ON_CUDA],
)
def test_a_gpu_gives_the_answers_of_the_cpu(name, kind, request):
    expected = on_the_cpu(name)
    gpu = request.getfixturevalue(kind)
    assert not list(scenarios.differences(expected, scenarios.run(name, gpu.device)))
    assert gpu.counts.launches
    assert kind == "mps" or not gpu.counts.unordered


def test_the_scenarios_have_the_right_answers_on_the_cpu():
    assert all(on_the_cpu("refusals").values())
    for kind in ("large offsets", "huge values", "empty classes"):
        found = on_the_cpu(f"heads, {kind}")["BEKNN: classes"]
        assert (found == scenarios.awkward(kind).truth.numpy()).mean() > 0.9


def cost(gpu, job):
    with gpu.counting() as counts:
        job()
    return counts.launches.total(), counts.waits.total(), max(counts.float64.values(), default=0)


@pytest.mark.parametrize("name", scenarios.HEADS)
def test_launches_and_waits_do_not_grow_with_rows_or_classes(cuda, name):
    def job(classes, shot, queries):
        support, query = torch.randn(classes * shot, 40).cuda(), torch.randn(queries, 40).cuda()
        head, labels = scenarios.HEADS[name](), torch.arange(len(support)) % classes
        return cost(cuda, lambda: head.fit(support, labels)(query))

    small, large = job(3, 20, 10), job(12, 40, 300)
    # Recomputing close pairs, if there are any, takes a dozen launches for each search.
    assert large[0] <= small[0] + 24
    assert large[1] <= small[1]
    assert large[2] == small[2], "float32 data should need no float64 for each row"


@pytest.mark.parametrize("rows", [300, 7000])
def test_launches_and_waits_do_not_grow_with_episodes(cuda, rows):
    features, labels = torch.randn(rows, 40), torch.arange(rows) % 10

    def job(episodes):
        heads = [bt.BEKNN(), bt.KNN(), bt.EKNN(variant="paper"), bt.Prototype()]
        return cost(
            cuda, lambda: evaluate(heads, features, labels, episodes=episodes, device="cuda")
        )

    assert job(5) == job(200)


def test_evaluation_is_the_same_when_cuda_is_the_default_device(cuda):
    features, labels = torch.randn(80, 40), torch.arange(80) % 4

    def job():
        return evaluate(bt.BEKNN(), features, labels, way=3, unknown=1, episodes=3).best

    expected = job()
    with torch.device("cuda"):
        found = job()
    assert (found.accuracy, found.auroc) == (expected.accuracy, expected.auroc)


def test_the_check_writes_its_report(cuda, tmp_path, monkeypatch):
    monkeypatch.setattr(scenarios, "HEADS", {"BEKNN": bt.BEKNN})
    assert check.main(["quick=true", f"output={tmp_path / 'gpu.md'}"]) == 0
    text = (tmp_path / "gpu.md").read_text("utf-8")
    assert "with TF32 allowed: ok" in text
    assert "`torch.cdist` with `topk`" in text


def test_the_check_reports_a_wrong_answer_and_a_crash(cuda, tmp_path, monkeypatch):
    def wrong(device):
        return {"sum": torch.tensor(1.0 + (device.type == "cuda"))}

    monkeypatch.setattr(scenarios, "SCENARIOS", {"wrong": wrong})
    monkeypatch.setattr(check.timings, "JOBS", [])
    assert check.main(["quick=true", f"output={tmp_path / 'gpu.md'}"]) == 1
    text = (tmp_path / "gpu.md").read_text("utf-8")
    assert "sum: 1 of 1 values differ" in text
    assert "KeyError" in text


def test_without_a_gpu_the_check_says_so_and_fails(monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    assert check.main([]) != 0
    assert "no usable GPU" in capsys.readouterr().err


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.int64, torch.float32])
@pytest.mark.parametrize("categorical", [None, [0]])
def test_an_estimator_takes_any_tensors_on_a_gpu(gpu, dtype, categorical):
    y = torch.arange(60) % 3
    X = (torch.randint(4, (60, 3)) + 3 * y[:, None]).to(dtype)

    def answers(device):
        options = {"n_components": 1, "categorical": categorical, "device": str(device)}
        model = bt.AttributeFusionClassifier(**options)
        weights = torch.ones(60, device=device)
        model.fit(X.to(device), y.float().to(device), sample_weight=weights)
        return model.predict_proba(X.to(device)), model.score(X.to(device), y.half().to(device))

    torch.testing.assert_close(
        answers(gpu.device), answers(CPU), atol=1e-3, rtol=0, check_dtype=False
    )


def test_options_may_be_tensors_on_a_gpu(gpu):
    x, y, gamma = torch.randn(30, 4), torch.arange(30) % 3, torch.tensor([1.0, 2.0, 3.0])
    head = bt.EKNN(gamma=gamma.to(gpu.device)).fit(x.to(gpu.device), y)
    torch.testing.assert_close(head(x).cpu(), bt.EKNN(gamma=gamma).fit(x, y)(x))
