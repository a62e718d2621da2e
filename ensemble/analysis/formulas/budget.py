"""Algebra that can be stopped. It runs in a process of its own, since Python cannot interrupt a thread.

That process is started afresh, and not by `multiprocessing`, which would fork JAX's threads or run the caller's script
again. So it works alike in a thread, a notebook or a multirun's worker, and on every operating system.
"""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import IO

from ensemble.errors import RunError

_SECONDS_TO_START = 300.0  # a slow disk is no fault of the algebra, so importing is not charged to a part
_READY, _FINISHED, _GONE, _LATE = "ready", "finished", "gone", "late"


class NoFormulaError(Exception):
    """A part has no formula, or no more of them. The message says why."""


class Sealed:
    """A value that one part hands to a later one. Only the other process opens it, and passes it as the argument."""

    def __init__(self, value: object) -> None:
        self.content = pickle.dumps(value)


class Worker(contextlib.AbstractContextManager["Worker"]):
    """Runs generators, one at a time, for at most `seconds` each."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self._process: subprocess.Popen[bytes] | None = None

    def run(self, part: Callable[..., Iterator[object]], *args: object) -> Iterator[object]:
        """What `part(*args)` yields, and then `NoFormulaError` if it did not reach its end."""
        process = self._process or self._start()
        assert process.stdin
        with contextlib.suppress(OSError):  # a process that has died says so by its silence
            _send(process.stdin, (part, args))
        if self._next(time.monotonic() + _SECONDS_TO_START) != _READY:
            raise RunError(f"task=formulas could not run {sys.executable}. Check that `import sympy` works there.")
        deadline = time.monotonic() + self.seconds
        while (message := self._next(deadline)) != _FINISHED:
            if isinstance(message, NoFormulaError):
                raise message
            if message in (_GONE, _LATE):
                self._stop()
                raise NoFormulaError(
                    "the algebra's process ended, perhaps for lack of memory"
                    if message == _GONE
                    else f"the algebra took more than {self.seconds:g} s; `formulas.seconds` allows it more"
                )
            yield message

    def __exit__(self, *_: object) -> None:
        self._stop()

    def _next(self, deadline: float) -> object:
        """The next message, if it comes in time. The waits are short, since on Windows Ctrl-C does not end one."""
        while (left := deadline - time.monotonic()) > 0:
            with contextlib.suppress(queue.Empty):
                return self._messages.get(timeout=min(left, 0.2))
        return _LATE

    def _start(self) -> "subprocess.Popen[bytes]":
        # A fixed hash seed fixes the order of sets, and with it the form of each formula.
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "PYTHONHASHSEED": "0"}
        command = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"]
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment
        )
        self._messages: queue.Queue[object] = queue.Queue()
        threading.Thread(target=_receive, args=(self._process.stdout, self._messages.put), daemon=True).start()
        return self._process

    def _stop(self) -> None:
        if process := self._process:
            self._process = None
            process.kill()
            process.wait()
            assert process.stdin
            with contextlib.suppress(OSError):
                process.stdin.close()


def serve() -> None:
    """The other process. It ends when its input does, so it never outlives a caller that was killed."""
    from sympy.core.parameters import global_parameters

    global_parameters.distribute = False  # or −(σ + μ) becomes −σ − μ, and no longer cancels with σ + μ
    requests: queue.Queue = queue.Queue()
    source, answers, sys.stdout = sys.stdin.buffer, sys.stdout.buffer, sys.stderr
    threading.Thread(
        target=_receive, args=(source, lambda request: os._exit(0) if request == _GONE else requests.put(request))
    ).start()
    while True:
        part, args = requests.get()
        _send(answers, _READY)
        try:
            for item in part(*(pickle.loads(arg.content) if isinstance(arg, Sealed) else arg for arg in args)):
                _send(answers, item)
            _send(answers, _FINISHED)
        except NoFormulaError as reason:
            _send(answers, reason)
        except Exception as error:  # SymPy fails in many ways, and none should cost the other parts
            _send(answers, NoFormulaError(f"the algebra failed with {type(error).__name__}: {str(error)[:100]}"))


def _send(stream: IO[bytes], message: object) -> None:
    stream.write(pickle.dumps(message))
    stream.flush()


def _receive(stream: IO[bytes], deliver: Callable[[object], None]) -> None:
    try:
        with stream, contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                deliver(pickle.load(stream))
    finally:
        deliver(_GONE)
