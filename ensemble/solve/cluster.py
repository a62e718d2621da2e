"""Chunks on a Dask cluster. A worker gets the work once, then only chunk numbers, and returns only statistics."""

import contextlib
import functools
import itertools
import logging
import pickle
import re
import site
import sys
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any, NamedTuple

import jax

from ensemble.errors import InputError, RunError, import_extra, shortened
from ensemble.solve.runner import in_order

CONNECT_SECONDS = 5
WORKER_WAIT_SECONDS = 30
TASK_SECONDS, TASK_BYTES = 1.0, 2**21  # the most work in a task of several items, and the most that it returns
_TASKS_AHEAD = 4  # for each thread
_LOOPBACK = "127.0.0.1"


class _Reply(NamedTuple):
    worker: str
    results: list[Any]
    seconds: float

    def next_size(self) -> int:
        """How many such items a task should take."""
        each = sum(getattr(leaf, "nbytes", 8) for leaf in jax.tree.leaves(self.results[0]))
        return int(min(TASK_SECONDS * len(self.results) / max(self.seconds, 1e-6), TASK_BYTES / max(each, 8)))


class Cluster(contextlib.ExitStack):
    """A `Runner`'s remote workers. It connects when they are first needed, and lets go on leaving its `with` block."""

    def __init__(self, address: Any, local_workers: int) -> None:
        super().__init__()
        if not isinstance(address, str) or not re.fullmatch(r"local|(tcp|tls)://[^/\s]+:[0-9]{1,5}", address):
            raise InputError(f"cluster: expected `local` or tcp://HOST:PORT, not {shortened(address)}.")
        self.dask = import_extra("distributed", "cluster", "cluster")
        self.address, self.local_workers = address, local_workers
        self.workers_used: set[str] = set()

    @functools.cached_property
    def client(self) -> Any:
        address = self._start_local() if self.address == "local" else self.address
        try:
            client = self.enter_context(self.dask.Client(address, timeout=CONNECT_SECONDS, set_as_default=False))
        except (OSError, ValueError, RuntimeError):
            raise InputError(
                f"cluster: no Dask scheduler answers at {self.address}. Start one with `dask scheduler`, check the "
                "address, or use cluster=local."
            ) from None
        try:
            client.wait_for_workers(1, timeout=WORKER_WAIT_SECONDS)
        except TimeoutError:
            raise RunError(f"cluster: the scheduler has no workers. Start some with `dask worker {address}`.") from None
        return client

    @functools.cached_property
    def threads(self) -> int:
        return sum(self.client.nthreads().values())

    def map(self, work: Callable[[Any], Any], items: Iterable[Any], count: int) -> Generator[Any, None, None]:
        """Dask spends milliseconds on a task, so one takes as many items as the last says will be worth that."""
        # As a task's result, and unlike scattered data, the work can be made again when a worker dies.
        sent = self.client.submit(bytes, _pickled(work), pure=False)
        items, most_ahead, size = iter(items), _TASKS_AHEAD * self.threads, 1

        def tasks(left: int) -> Iterator[_Pending]:
            # They shrink towards the end, so that all workers finish together.
            while batch := list(itertools.islice(items, max(1, min(size, left // most_ahead)))):
                left -= len(batch)
                yield _Pending(self, self.client.submit(_perform, sent, batch, pure=False))

        with contextlib.closing(in_order(tasks(count), most_ahead)) as replies:
            for reply in replies:
                self.workers_used.add(reply.worker)
                size = reply.next_size()
                yield from reply.results

    def _start_local(self) -> str:
        import dask

        # By default workers hand each freed array back to the system, and pay for fresh pages in every chunk.
        self.enter_context(dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}))
        local = self.dask.LocalCluster(
            n_workers=self.local_workers,
            threads_per_worker=1,
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
            env={"XLA_PYTHON_CLIENT_PREALLOCATE": "false"},  # or the first worker would claim a whole GPU
        )
        return self.enter_context(local).scheduler_address


class _Pending:
    def __init__(self, cluster: Cluster, future: Any) -> None:
        self.cluster, self.future = cluster, future

    def cancel(self) -> None:
        self.future.release()

    def result(self) -> _Reply:
        last_seen = time.monotonic()
        while time.monotonic() - last_seen < WORKER_WAIT_SECONDS:
            try:
                return self.future.result(timeout=CONNECT_SECONDS)
            except TimeoutError:
                with contextlib.suppress(OSError, RuntimeError):
                    last_seen = time.monotonic() if self.cluster.client.nthreads() else last_seen
            except ImportError as error:
                raise RunError(
                    f"cluster: a worker lacks `{error.name}`. Install the same packages everywhere."
                ) from None
            except (CancelledError, OSError, self.cluster.dask.KilledWorker) as error:
                raise RunError(f"cluster: a chunk was lost ({type(error).__name__}). Rerun with resume=true.") from None
        raise RunError("cluster: no worker is left. Start some, and rerun with resume=true.")


def _pickled(work: Any) -> bytes:
    """The user's own modules go by value, since the workers may lack their files."""
    import cloudpickle

    installed: list[Any] = [sys.prefix, sys.base_prefix, site.getusersitepackages(), Path(__file__).parents[1]]
    files = {module: vars(module).get("__file__") for module in list(sys.modules.values()) if type(module) is type(sys)}
    own = [m for m, file in files.items() if file and not any(map(Path(file).is_relative_to, installed))]
    with contextlib.ExitStack() as stack:
        for module in own:
            if module.__name__ in sys.modules and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(work)


@functools.lru_cache(maxsize=4)
def _unpickled(work: bytes) -> Callable[[Any], Any]:
    """Kept, so that the model's function stays the same object and its compiled code is found again."""
    with jax.enable_x64(True):
        return pickle.loads(work)


def _perform(work: bytes, items: list[Any]) -> _Reply:
    from distributed import get_worker

    started = time.perf_counter()
    results = [_unpickled(work)(item) for item in items]
    return _Reply(get_worker().address, results, time.perf_counter() - started)
