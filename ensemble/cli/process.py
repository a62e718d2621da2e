"""What the command changes about its own process: how Ctrl-C lands, and when garbage is collected."""

import _thread
import atexit
import contextlib
import gc
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from types import FrameType

_RETRY_SECONDS = 0.05
_MOST_RETRIES = 100


@contextlib.contextmanager
def sure_interrupts() -> Iterator[None]:
    """Ctrl-C becomes a KeyboardInterrupt that arrives.

    Raised inside an import, it may crash a compiled module or come out as another error; raised in a finaliser or a
    callback, Python drops it. In both cases it is tried again a moment later.
    """
    is_ours = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not is_ours or threading.current_thread() is not threading.main_thread():
        yield
        return
    retries: list[threading.Timer] = []
    report, outer_imports = sys.unraisablehook, _imports(sys._getframe())

    def retry() -> None:
        retries.append(timer := threading.Timer(_RETRY_SECONDS, _thread.interrupt_main))
        timer.start()

    def interrupt(number: int, frame: FrameType | None) -> None:
        if len(retries) < _MOST_RETRIES and _imports(frame) > outer_imports:
            retry()
        else:
            raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    sys.unraisablehook = lambda lost: retry() if lost.exc_type is KeyboardInterrupt else report(lost)
    try:
        yield
    finally:
        for timer in retries:
            timer.cancel()
        sys.unraisablehook = report
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _imports(frame: FrameType | None) -> int:
    frames = traceback.walk_stack(frame) if frame else ()
    return sum(each.f_code.co_filename.startswith("<frozen importlib") for each, _ in frames)


@contextlib.contextmanager
def importing(library: str) -> Iterator[None]:
    """Modules live to the end, so searching them for garbage, as they load, later and on exit, is time lost."""
    if library in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)
