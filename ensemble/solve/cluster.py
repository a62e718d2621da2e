"""Chunks on a Dask cluster. A worker gets the work once, then only chunk numbers, and returns only statistics."""

import contextlib
import functools
import hashlib
import importlib
import itertools
import json
import logging
import os
import pickle
import re
import site
import sys
import time
import traceback
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import jax

from ensemble.arrays import Raw, Tree
from ensemble.errors import InputError, RunError, import_extra, shortened
from ensemble.solve.runner import Done, Item, in_order

if TYPE_CHECKING:
    from distributed import Client, Future

CONNECT_SECONDS = 5
WORKER_WAIT_SECONDS = 30
TASK_SECONDS, TASK_BYTES = 1.0, 2**21  # the most work in a task of several items, and the most that it returns
_TASKS_AHEAD = 4  # for each thread
_COUNT_SECONDS = 1.0  # between counts of the workers
_ADDRESS = re.compile(r"(tcp|tls)://[^/\s]+:[0-9]{1,5}")
_LOOPBACK = "127.0.0.1"


class _Reply(NamedTuple):
    worker: str
    results: list[Tree]
    seconds: float

    def next_size(self) -> int:
        """How many such items a task should take."""
        each = sum(getattr(leaf, "nbytes", 8) for leaf in jax.tree.leaves(self.results[0]))
        return int(min(TASK_SECONDS * len(self.results) / max(self.seconds, 1e-6), TASK_BYTES / max(each, 8)))


class Cluster(contextlib.ExitStack):
    """A `Runner`'s remote workers. It connects when they are first needed, and lets go on leaving its `with` block."""

    def __init__(self, address: Raw, local_workers: int) -> None:
        super().__init__()
        if isinstance(address, str) and address.lower().endswith(".json"):
            address = _address_in(Path(address))
        if not isinstance(address, str) or not (address == "local" or _ADDRESS.fullmatch(address)):
            raise InputError(
                f"cluster: expected `local`, tcp://HOST:PORT, tls://HOST:PORT or a scheduler's FILE.json, not "
                f"{shortened(address)}."
            )
        self.dask = import_extra("distributed", "cluster", "cluster")
        self.address, self.local_workers = address, local_workers
        self.workers_used: set[str] = set()
        self._threads, self._counted = 1, -_COUNT_SECONDS

    @functools.cached_property
    def client(self) -> "Client":
        address = self._start_local() if self.address == "local" else self.address
        if is_tls := address.startswith("tls:"):
            self._require_tls_settings()
        try:
            client = self.enter_context(self.dask.Client(address, timeout=CONNECT_SECONDS, set_as_default=False))
        except (OSError, ValueError, RuntimeError):
            raise InputError(
                f"cluster: no Dask scheduler answers at {self.address}. Start one with `dask scheduler`, check the "
                f"address{' and the certificates' * is_tls}, or use cluster=local."
            ) from None
        try:
            client.wait_for_workers(1, timeout=WORKER_WAIT_SECONDS)
        except TimeoutError:
            raise RunError(f"cluster: the scheduler has no workers. Start some with `dask worker {address}`.") from None
        return client

    @property
    def threads(self) -> int:
        """Counted again now and then, since a batch system's workers join one by one."""
        client = self.client
        if time.monotonic() - self._counted >= _COUNT_SECONDS:
            with contextlib.suppress(OSError, RuntimeError):  # a lost scheduler is reported with the task that waits
                self._threads = sum(client.nthreads().values()) or 1
            self._counted = time.monotonic()
        return self._threads

    def map(self, work: Callable[[Item], Done], items: Iterable[Item], count: int) -> Generator[Done, None, None]:
        """Dask spends milliseconds on a task, so one takes as many items as the last says will be worth that."""
        # As a task's result, and unlike scattered data, the work can be made again when a worker dies.
        sent = self.client.submit(bytes, _pickled(work), pure=False)
        items, size, task = iter(items), 1, _task_for(release())

        def most_ahead() -> int:
            return _TASKS_AHEAD * self.threads

        def tasks(left: int) -> Iterator[_Pending]:
            # They shrink towards the end, so that all workers finish together.
            while batch := list(itertools.islice(items, max(1, min(size, left // most_ahead())))):
                left -= len(batch)
                yield _Pending(self, self.client.submit(task, sent, batch, pure=False))

        with contextlib.closing(in_order(tasks(count), most_ahead)) as replies:
            for reply in replies:
                self.workers_used.add(reply.worker)
                size = reply.next_size()
                yield from reply.results

    def _require_tls_settings(self) -> None:
        try:
            if self.dask.Security().get_connection_args("client")["ssl_context"] is not None:
                return
            cause = "needs Dask's TLS settings"
        except (OSError, ValueError) as error:
            cause = f"cannot use Dask's TLS settings ({error})"
        raise InputError(
            f"cluster: {self.address} {cause}. In Dask's configuration, set ca-file, client.cert and client.key under "
            "distributed.comm.tls."
        )

    def _start_local(self) -> str:
        import dask

        if _worker_is_loading_script():
            os._exit(1)  # without a traceback from each worker: the script's own process says what is wrong
        # By default workers hand each freed array back to the system, and pay for fresh pages in every chunk.
        self.enter_context(dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}))
        try:
            local = self.dask.LocalCluster(
                n_workers=self.local_workers,
                threads_per_worker=1,
                host=_LOOPBACK,
                dashboard_address=f"{_LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
        except RuntimeError:
            raise InputError(
                "cluster: the local workers did not start. Each loads your script anew, so put the script's work "
                'under `if __name__ == "__main__":`.'
            ) from None
        return self.enter_context(local).scheduler_address


def _address_in(file: Path) -> Raw:
    """Dask would wait for ever for a file that is not there."""
    try:
        return json.loads(file.read_bytes())["address"]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"cluster: {file} is missing, or names no scheduler. Start one with `dask scheduler --scheduler-file FILE`."
        ) from None


def _worker_is_loading_script() -> bool:
    return any(frame.f_globals.get("__name__") == "__mp_main__" for frame, _ in traceback.walk_stack(None))


def release() -> str:
    """The version, with a digest of the source, since clones of one version may differ."""
    return f"{importlib.import_module('ensemble').__version__} ({_source_digest()})"


@functools.cache
def _source_digest() -> str:
    package = Path(__file__).parents[1]
    files = sorted(package.rglob("*.py"), key=Path.as_posix)
    return hashlib.sha256(b"".join(file.read_bytes().replace(b"\r", b"") for file in files)).hexdigest()[:8]


def _task_for(wanted: str) -> Callable[[bytes, list[Tree]], "_Reply | tuple[str, str]"]:
    """A nested function travels by value, so a worker runs this very check whichever release it has."""

    def task(work: bytes, items: list[Tree]) -> "_Reply | tuple[str, str]":
        theirs = importlib.import_module("ensemble.solve.cluster")
        found = theirs.release() if hasattr(theirs, "release") else "0.1.0"
        if found != wanted:
            return importlib.import_module("distributed").get_worker().address, found
        return theirs.perform(work, items)

    return task


def _accepted(reply: _Reply | tuple[str, str]) -> _Reply:
    if isinstance(reply, _Reply):
        return reply
    raise InputError(
        f"cluster: the worker at {reply[0]} has ensemble {reply[1]}, and this machine has {release()}. Install the "
        "same release everywhere, and restart the workers."
    )


class _Pending:
    def __init__(self, cluster: Cluster, future: "Future") -> None:
        self.cluster, self.future = cluster, future

    def cancel(self) -> None:
        self.future.release()

    def result(self) -> _Reply:
        last_seen = time.monotonic()
        while time.monotonic() - last_seen < WORKER_WAIT_SECONDS:
            try:
                return _accepted(self.future.result(timeout=CONNECT_SECONDS))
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


def _pickled(work: object) -> bytes:
    """The user's own modules go by value, since the workers may lack their files."""
    import cloudpickle

    installed: list[str | Path] = [sys.prefix, sys.base_prefix, site.getusersitepackages(), Path(__file__).parents[1]]
    files = {module: vars(module).get("__file__") for module in list(sys.modules.values()) if type(module) is type(sys)}
    own = [m for m, file in files.items() if file and not any(map(Path(file).is_relative_to, installed))]
    with contextlib.ExitStack() as stack:
        for module in own:
            if module.__name__ in sys.modules and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(work)


@functools.lru_cache(maxsize=4)
def _unpickled(work: bytes) -> Callable[[Tree], Tree]:
    """Kept, so that the model's function stays the same object and its compiled code is found again."""
    with jax.enable_x64(True):
        return pickle.loads(work)


def perform(work: bytes, items: list[Tree]) -> _Reply:
    from distributed import get_worker

    started = time.perf_counter()
    results = [_unpickled(work)(item) for item in items]
    return _Reply(get_worker().address, results, time.perf_counter() - started)
