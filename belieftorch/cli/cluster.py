"""One task for each file, on Dask's workers. The scheduler imports this, so it loads no torch."""

import logging
import pickle
import pkgutil
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from belieftorch import __version__, runtime

#: Seconds to wait for a scheduler, and then for its first worker.
_CONNECT_SECONDS, _WORKER_SECONDS = 5.0, 30.0
_LOCAL_SETTINGS: dict[str, Any] = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # A worker's death counts against every file that it holds, so it holds no second one.
    "distributed.scheduler.worker-saturation": 1.0,
    # Dask's default would undo `retain_freed_memory`.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}


def on_workers(
    task: Callable[[str, str], Any], files: list[str], device: str, cluster: int | str
) -> Iterator[tuple[str, Any]]:
    """Each file with ``task(file, device)`` as it finishes, or with None if it killed its workers.

    Dask gives the files of a worker that dies to the others.

    Args:
        task: It is pickled, and gets the worker's own device.
        files: Their names.
        device: The device that was asked for.
        cluster: How many workers to start here, or the address of a scheduler.
    """
    import torch
    from distributed import KilledWorker, as_completed

    threads = torch.get_num_threads() if isinstance(cluster, int) else None
    common = {"version": __version__, "task": pickle.dumps(task), "device": device}
    with _local(cluster) if isinstance(cluster, int) else _running(cluster) as client:
        futures = client.map(_work, files, pure=False, threads=threads, **common)
        names = {future.key: file for future, file in zip(futures, files, strict=True)}
        for future in as_completed(futures, loop=client.loop):
            try:
                result = future.result()
            except KilledWorker:
                result = None
            except CancelledError:
                raise OSError("the scheduler was lost. Run the command again to go on.") from None
            future.release()  # Or Dask would run it again if its worker died later.
            yield names[future.key], result


@contextmanager
def _local(workers: int) -> Iterator[Any]:
    import dask
    from distributed import Client, LocalCluster

    with (
        dask.config.set(_LOCAL_SETTINGS),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            # Even without a dashboard the scheduler takes a port for HTTP, by default 8787.
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            memory_limit=0,  # A worker near its limit pauses until it frees what a model needs.
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextmanager
def _running(address: str) -> Iterator[Any]:
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError:
        raise OSError(
            f"no Dask scheduler answers at {address}. Start one with `dask scheduler`, or use "
            "--workers."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise OSError(f"{address} has no workers. Start some with `dask worker`.") from None
        # A function of the standard library, which a process has whatever else it lacks.
        question = pkgutil.resolve_name, "belieftorch:__version__"
        for worker, version in client.run(*question, on_error="return").items():
            if not isinstance(version, OSError):  # That worker has just died.
                _check_version(f"worker {worker}", version, __version__)
        try:
            version = client.run_on_scheduler(*question)  # It unpickles the tasks too.
        except ImportError:
            version = None
        _check_version("scheduler", version, __version__)
        yield client


def _check_version(where: str, found: object, wanted: str) -> None:
    if found != wanted:
        has = f"belieftorch {found}" if isinstance(found, str) else "no belieftorch"
        raise ValueError(f"the {where} has {has}. Install {wanted} there, as it is here.")


def _work(file: str, *, version: str, task: bytes, device: str, threads: int | None) -> Any:
    """Run the task with this worker's share of its machine's threads and GPUs."""
    import pyarrow
    import torch
    from dask.system import CPU_COUNT
    from distributed import get_client, get_worker

    worker = get_worker()
    _check_version(f"worker {worker.address}", __version__, version)  # It may have joined late.
    everyone = get_client().scheduler_info(n_workers=-1)["workers"]
    beside = [one for one in everyone.values() if one["host"] == everyone[worker.address]["host"]]
    share = max(1, (threads or CPU_COUNT) // sum(one["nthreads"] for one in beside))
    torch.set_num_threads(share)
    pyarrow.set_cpu_count(share)
    runtime.retain_freed_memory()
    rank = sum(str(one["name"]) < str(worker.name) for one in beside)
    return pickle.loads(task)(file, _own_device(device, rank))


def _own_device(device: str, rank: int) -> str:
    """The workers of a machine take its GPUs in turn, unless one GPU was named."""
    import torch

    if device in ("auto", "cuda") and runtime.resolve_device(device).type == "cuda":
        return f"cuda:{rank % torch.cuda.device_count()}"
    return device
