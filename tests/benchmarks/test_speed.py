"""The speed suite at a tiny size: its sides agree and its report is whole. Nothing is timed."""

import json
from importlib.util import find_spec

import pytest
import torch

from benchmarks.speed import harness, suite
from benchmarks.speed.harness import Settings, Side, compare
from tests import simulated

PEERS = {"episodes": "easyfsl", "fusion": "torchbelief", "baselines": "easyfsl", "search": "faiss"}


@pytest.mark.parametrize("name", suite.SUITES)
def test_each_suite_runs(name, tmp_path, monkeypatch):
    if name in PEERS and not find_spec(PEERS[name]):
        pytest.skip("needs the peers extra")
    if name == "launches" and not simulated.SUPPORTED:
        pytest.skip(simulated.NEEDS)
    monkeypatch.setattr(harness, "_seconds", lambda run, device: 1.0)  # each side then runs once
    suite.main([name, "quick=true", "repeats=1", f"output={tmp_path}"])
    record = json.loads((tmp_path / "speed.json").read_text())
    rows = record["rows"] + record["counts"]
    assert rows
    assert all(row["work"] in (tmp_path / "speed.md").read_text("utf-8") for row in rows)


def test_a_side_that_disagrees_stops_the_comparison():
    side = Side("wrong", lambda: torch.ones(1), check=torch.testing.assert_close)
    with pytest.raises(AssertionError):
        compare("work", lambda: torch.zeros(1), [side], Settings(torch.device("cpu")))
