"""Calls that use only the public API, so that the first release can run them too: `python -m benchmarks.calls`."""

import functools
import json
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import ensemble
from benchmarks.measure import best_times
from benchmarks.workloads import WORKLOADS, Workload

if TYPE_CHECKING:
    from ensemble.arrays import Raw

Work = Callable[[], object]

SMALL = 100
# For a call of a few tenths of a second.
RK4_DRAWS = {"standard": 2**19, "siqs": 2**18, "seasonal": 2**16, "age_groups": 2**14, "lorenz": 2**20}


def evaluation(workload: Workload, count: int, **keys: "Raw") -> Work:
    """The workload's draws, with any `define`d values 30% either side too. `keys` replace the workload's."""
    model, random, given = ensemble.load_model(workload.model), np.random.default_rng(0), dict(workload.keys)
    ranges = {name: (float(model.params[name]), spec["spread"]) for name, spec in given.pop("uncertain").items()}
    ranges |= {name: (centre, 0.3) for name, centre in keys.get("define", {}).items()}
    draws = {name: centre * random.uniform(1 - share, 1 + share, count) for name, (centre, share) in ranges.items()}
    keys = {"outputs": workload.outputs, **given, **keys}
    return functools.partial(ensemble.evaluate, model, draws, **keys)


def main(quick: bool) -> None:
    """A small first call with the default method, which imports and compiles; and then RK4's rates."""
    started, standard, rates = time.perf_counter(), WORKLOADS["standard"], {}
    evaluation(standard, SMALL, time={"end": standard.keys["time"]["end"]})()
    first = time.perf_counter() - started
    for name, count in ({"standard": 256} if quick else RK4_DRAWS).items():
        rates[name] = count / best_times({name: evaluation(WORKLOADS[name], count)}, 4)[name]
    (folder := Path("out")).mkdir()
    (folder / "summary.json").write_text(json.dumps({"source": ensemble.__file__, "first": first, "rates": rates}))


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the step is the workload's, whether or not it meets time.rtol
    main(quick="--quick" in sys.argv)
