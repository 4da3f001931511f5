"""A folder of tables on Dask. Every scheduler and worker listens on loopback alone."""

import json
import os
import socket
from pathlib import Path
from unittest import mock

import dask
import pandas as pd
import polars as pl
import pytest
import torch
from distributed import LocalCluster
from polars.testing import assert_frame_equal

import belieftorch
from belieftorch.cli import cluster

COMMAND = ["predict", "m", "parts", "--keep", "ticket", "-o"]
# Runs in each worker. The first to finish a part is killed just before it can rename it.
SPY = """
import json, os, psutil, torch
from belieftorch import persistence
from belieftorch.io import atomic

def log(event):
    own = psutil.Process()
    sockets = own.net_connections() + own.parent().net_connections()
    hosts = [one.laddr.ip for one in sockets if one.status == "LISTEN"]
    with open("events", "a") as file:
        print(json.dumps([event, own.pid, torch.get_num_threads(), hosts]), file=file, flush=True)

def load(*args, real=persistence.load, **options):
    log("load")
    return real(*args, **options)

def commit(*args, real=atomic.commit):
    try:
        os.mkdir("killed")
    except FileExistsError:
        log("part")
        return real(*args)
    psutil.Process().kill()

persistence.load, atomic.commit = load, commit
"""
# The spy waits for a first task, so that the killed worker's idle successor imports no torch.
PRELOAD = f"""
from belieftorch.cli import cluster

def first(*args, real=cluster._own_device):
    exec({SPY!r}, {{}})
    cluster._own_device = real
    return real(*args)

def dask_setup(worker):
    cluster._own_device = first
"""


@pytest.fixture
def scheduler(monkeypatch):
    """The address of a scheduler with one worker, both in this process."""
    monkeypatch.setattr("dask.system.CPU_COUNT", 1)
    http = {"dashboard_address": "127.0.0.1:0"}
    where = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with LocalCluster(
        n_workers=1, threads_per_worker=2, processes=False, scheduler_kwargs=http, **where
    ) as running:
        yield running.scheduler_address


def test_a_killed_worker_costs_no_row(cli, tickets, monkeypatch):
    assert cli(*COMMAND, "alone").status == 0
    Path("spy.py").write_text(PRELOAD)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 4)
    preload = {"distributed.worker.preload": [str(Path("spy.py").resolve())]}
    with mock.patch.dict(os.environ), dask.config.set(preload):
        result = cli(*COMMAND, "scored", "--workers", 2)
    assert result.status == 0, result.err
    assert Path("killed").exists()
    assert_frame_equal(pl.read_parquet("scored"), pl.read_parquet("alone"))
    assert pd.read_parquet("scored")["ticket"].tolist() == tickets["ticket"].tolist()
    assert len(list(Path("scored").rglob("*.parquet"))) == 6

    events = list(map(json.loads, Path("events").read_text().splitlines()))
    loads = [pid for event, pid, *_ in events if event == "load"]
    assert len(loads) == len(set(loads) - {os.getpid()}) >= 2
    assert len(events) - len(loads) == 6
    assert events[0][2] == 2
    assert {host for *_, hosts in events for host in hosts} == {"127.0.0.1"}


def test_a_running_cluster(cli, tickets, scheduler, monkeypatch):
    cli(*COMMAND, "alone")
    Path("parts/bad.csv").write_text("a,b\n1,2\n")
    assert "scored: 'bad.csv'" in cli(*COMMAND, "scored", "--cluster", scheduler).error
    assert_frame_equal(pl.read_parquet("scored"), pl.read_parquet("alone"))

    with monkeypatch.context() as elsewhere:
        elsewhere.setattr("belieftorch.io.atomic.commit", lambda *paths: None)
        assert "see the same files" in cli(*COMMAND, "lost", "--cluster", scheduler).error
    with mock.patch("distributed.Client.run_on_scheduler", side_effect=ModuleNotFoundError):
        assert "scheduler has no belieftorch" in cli(*COMMAND, "old", "--cluster", scheduler).error
    monkeypatch.setattr(belieftorch, "__version__", "0.1.0")
    assert "has belieftorch 0.1.0" in cli(*COMMAND, "old", "--cluster", scheduler).error
    assert not list(Path("old").glob("*.parquet"))


def test_an_unreachable_scheduler(cli, tickets, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.1)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        assert f"answers at {address}" in cli(*COMMAND, "scored", "--cluster", address).error


def test_workers_take_the_gpus_in_turn(cuda, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    found = [cluster._own_device("auto", rank) for rank in range(3)]
    assert found == ["cuda:0", "cuda:1", "cuda:0"]
    assert [cluster._own_device(named, 1) for named in ("cpu", "cuda:0")] == ["cpu", "cuda:0"]
