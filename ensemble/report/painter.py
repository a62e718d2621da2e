"""Drawing a result's figures in a second process, which imports Matplotlib while the task is still running."""

import contextlib
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

from ensemble.report.plots.style import PLAIN, Drawing, Style, drawing_of
from ensemble.report.result import Chart

Drawings = dict[str, Drawing]
# It takes charts, formats and a style, and gives a function that waits for the drawings.
Painter = Callable[[Mapping[str, Chart], Sequence[str], Style], Callable[[], Drawings]]


def paint_here(charts: Mapping[str, Chart], formats: Sequence[str], style: Style = PLAIN) -> Callable[[], Drawings]:
    return lambda: {name: drawing_of(chart, formats, style) for name, chart in charts.items()}


@contextlib.contextmanager
def second_process() -> Iterator[Painter]:
    """A painter for one use. Whatever the other process cannot draw is drawn here, where an error can be seen."""
    try:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
        )
    except OSError:
        yield paint_here
        return

    def paint(charts: Mapping[str, Chart], formats: Sequence[str], style: Style = PLAIN) -> Callable[[], Drawings]:
        portable = {name: sent for name, chart in charts.items() if (sent := _pickled(chart))}
        reply = thread.submit(process.communicate, pickle.dumps((portable, formats, style)))

        def wait() -> Drawings:
            content, _ = reply.result()
            drawn = {} if process.returncode else pickle.loads(content)
            return {name: drawn.get(name) or drawing_of(chart, formats, style) for name, chart in charts.items()}

        return wait

    with process, ThreadPoolExecutor(1) as thread:
        try:
            yield paint
        finally:
            process.kill()


def _pickled(chart: Chart) -> bytes:
    try:
        return pickle.dumps(chart)
    except (pickle.PicklingError, AttributeError, TypeError):
        return b""


def _serve() -> None:
    """It ends with its input, and so with the command, however that ends."""
    import gc

    gc.disable()
    replies, sys.stdout = sys.stdout.buffer, sys.stderr
    drawing_of(Chart("To load the fonts and all that is imported late.", lambda figure: figure.subplots()), ["png"])
    gc.freeze()
    gc.enable()
    charts, formats, style = pickle.load(sys.stdin.buffer)
    pickle.dump({name: drawing_of(pickle.loads(chart), formats, style) for name, chart in charts.items()}, replies)
    replies.flush()
    os._exit(0)  # the command is waiting, and nothing here needs a tidy end


if __name__ == "__main__":
    _serve()
