"""One job of two processes under torchrun, which workers.py runs."""

import json
import sys
from pathlib import Path

import pytest
import torch
from torch.distributed import run as torchrun
from torch.distributed.elastic.multiprocessing.errors import ChildFailedError

from belieftorch.io import write_features
from fewshot import eval as command
from fewshot import extraction
from fewshot.datasets import load
from tests.backbones.tiny import tiny_backbone, write_images


def test_two_processes_give_the_results_of_one_and_a_death_ends_the_job(
    tmp_path, monkeypatch, capfd
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    photos = write_images(tmp_path / "photos", [f"{c}/{i}.jpg" for c in "abc" for i in range(5)])
    (photos / "a/1.jpg").write_bytes(b"not an image")
    for machine, name in [(0, "s2m2-novel"), (1, "s2m2"), (0, "conv4"), (1, "conv4")]:
        write_features(f"machine{machine}/features/cub/{name}/novel.npz", torch.ones(2, 2), [0, 1])
    write_images(tmp_path / "machine0/other/images/cub", ["004.Bird/0.jpg"])

    # torchrun would leave its own signal handlers in this process.
    monkeypatch.setattr("signal.signal", lambda *_: None)
    loopback = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    with pytest.raises(ChildFailedError) as death:
        torchrun.main(["--nproc-per-node=2", *loopback, "-m", "tests.fewshot.workers"])
    out, err = capfd.readouterr()
    assert death.value.failures[1].exitcode == 9, err
    assert out.count("Results are in") == 1

    monkeypatch.setattr(sys, "argv", ["eval", "episodes=200", "unknown=1", "output=one.json"])
    command.main()
    one, two = (json.loads(Path(f"{name}.json").read_text()) for name in ("one", "two"))
    assert (one["processes"], two["processes"]) == (1, 2)
    assert one["per_episode"] == two["per_episode"]
    for alone, shared in zip(one["results"], two["results"], strict=True):
        assert (shared["ece"], shared["auroc"]) == pytest.approx((alone["ece"], alone["auroc"]))

    monkeypatch.setattr(extraction, "load_backbone", lambda *_, **__: tiny_backbone())
    one, two = (load(features=at).novel for at in (extraction.extract(images=photos), "features"))
    torch.testing.assert_close(two.features, one.features)
    assert torch.equal(two.labels, one.labels)
