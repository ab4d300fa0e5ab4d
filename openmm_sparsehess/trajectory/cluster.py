"""Frames on Dask workers. Workers only compute: they need neither the input files nor the output folder."""

import logging
import pickle
import queue
import threading
import warnings
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import islice
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from .. import __version__
from ..errors import SparseHessError, SparseHessWarning
from ..modes.arguments import whole
from ..potentials import Potential
from ..potentials.base import default_device
from ..potentials.plugin import load_plugin
from ..system import EnergySurface
from .job import FrameJob, FrameResult, Model
from .reading import Frame

try:
    import distributed
except ImportError as error:
    raise SparseHessError("workers need Dask; install openmm-sparsehess[dask]") from error

_CONNECT_SECONDS = 15
_POLL_SECONDS = 20


@contextmanager
def local_cluster(n_workers: int) -> Iterator[distributed.Client]:
    """Worker processes on this machine that share its threads. They listen on loopback only."""
    with (
        distributed.LocalCluster(
            n_workers=whole(n_workers, "the number of workers"),
            threads_per_worker=max(1, torch.get_num_threads() // n_workers),
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            memory_limit=0,  # Dask would pause a worker for good over memory that it cannot spill
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        # Even with no dashboard, Dask serves its logs and metrics over HTTP.
        client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.http_server.stop())
        client.register_plugin(_NoHttp())
        yield client


class _NoHttp(distributed.WorkerPlugin):
    def setup(self, worker: Any) -> None:
        worker.http_server.stop()


def connect(address: str) -> distributed.Client:
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SparseHessError(
            f"cannot reach a Dask scheduler at {address} ({error}); start one with `dask scheduler`, "
            "and give the address that it prints"
        ) from error


class _Runner(distributed.WorkerPlugin):
    """Carries the model to each worker once, also to one that joins later or replaces a dead one."""

    def __init__(self, payload: bytes, device: str | None) -> None:
        self.payload, self.device, self.version = payload, device, __version__

    def setup(self, worker: Any) -> None:
        self._threads = worker.state.nthreads
        self._lock = threading.Lock()
        self._loaded: tuple[FrameJob, EnergySurface] | None = None

    def run(self, frame: Frame) -> FrameResult:
        # One frame at a time on all the worker's threads: that needs the memory of one frame only.
        with self._lock, threadpool_limits(self._threads):
            torch.set_num_threads(self._threads)
            job, surface = self._loaded = self._loaded or self._load()
            return job.run(surface, frame)

    def _load(self) -> tuple[FrameJob, EnergySurface]:
        if self.version != __version__:
            raise SparseHessError(f"it has openmm-sparsehess {__version__}, and the client {self.version}")
        load_plugin()
        job, model = pickle.loads(self.payload)
        if isinstance(model.source, Potential):
            model = replace(model, source=model.source.to(device=self.device or default_device()))
        return job, model.surface()


def _run_frame(runner: str, frame: Frame) -> FrameResult:
    plugin: Any = distributed.get_worker().plugins[runner]
    return plugin.run(frame)


def _payload(job: FrameJob, model: Model) -> bytes:
    import cloudpickle

    if isinstance(model.source, Potential):
        model = replace(model, source=model.source.to(device="cpu"))
    try:
        return cloudpickle.dumps((job, model))
    except Exception as error:
        raise SparseHessError(
            f"the model cannot be sent to workers ({error}); define a PythonForce's function in a module "
            "that they can import, or run without a client"
        ) from error


def run_on_workers(
    client: distributed.Client,
    job: FrameJob,
    model: Model,
    frames: Iterator[Frame],
    name: str,
    device: str | None,
) -> Generator[FrameResult, None, None]:
    """Results as they finish. `name` is the same for a rerun, which so replaces what a killed run left."""
    try:
        client.register_plugin(_Runner(_payload(job, model), device), name=name)
    except ImportError as error:
        raise SparseHessError(f"install openmm-sparsehess on every worker ({error})") from error
    running: dict[distributed.Future, Frame] = {}
    finished: queue.SimpleQueue[distributed.Future] = queue.SimpleQueue()
    try:
        while True:
            # Few frames are in flight, so memory stays flat; yet enough for an adaptive cluster to grow.
            n_workers = len(client.nthreads())
            for frame in islice(frames, max(0, 2 * n_workers + 1 - len(running))):
                future = client.submit(_run_frame, name, frame, pure=False)
                running[future] = frame
                future.add_done_callback(finished.put)
            if not running:
                return
            try:
                future = finished.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                if n_workers == 0:
                    warnings.warn("waiting for Dask workers: the cluster has none", SparseHessWarning, 2)
                continue
            result = _result(future, running.pop(future))
            future.release()
            yield result
    except (OSError, CancelledError, distributed.client.ClosedClientError) as error:
        raise SparseHessError(
            f"lost the Dask scheduler ({error!r}); the finished frames are kept, so run again to resume"
        ) from error
    finally:
        for future in running:
            future.release()
        if client.status == "running":
            with suppress(OSError):
                client.unregister_worker_plugin(name)


def _result(future: distributed.Future, frame: Frame) -> FrameResult:
    try:
        return future.result()
    except distributed.KilledWorker:
        cause = "the workers that took this frame died, perhaps for lack of memory; try fewer workers"
        return FrameResult(frame.index, frame.time, error=cause)
    except CancelledError:
        raise
    except Exception as error:  # a frame's own failure is in its result, so this is the worker's
        raise SparseHessError(f"a worker cannot run the job: {str(error) or repr(error)}") from error
