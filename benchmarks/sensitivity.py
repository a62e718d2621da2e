"""What Sobol intervals from replicates, Shapley effects and eFAST cost. Alone: python -m benchmarks.sensitivity"""

import sys
from typing import TYPE_CHECKING

from benchmarks.measure import Effort, Finished, best_times, isolated, run_command
from benchmarks.results import Findings, Measure

if TYPE_CHECKING:
    from ensemble.arrays import Raw

MOST_MEGABYTES = 1000
_ATTACK_RATE = {"model": "sveihr", "outputs": {"attack_rate": "total(onset) / N"}}


def sensitivity(effort: Effort) -> Findings:
    return Findings([*_replicates(effort), *_shapley_against_demo(effort), *_overheads(effort)])


def _replicates(effort: Effort) -> list[Measure]:
    tolerance = effort.size(0.002, 0.1)
    default, ours = (
        run_command(
            "figures=false", task="sobol", n=2**22, sobol={"tolerance": tolerance, "intervals": kind}, **_ATTACK_RATE
        )
        for kind in ("independent", "replicates")
    )
    what, runs = f"Sobol indices of the attack rate to ±{tolerance}", ours.summary["draws"]
    return [
        Measure(f"{what}, with replicates", runs, "runs"),
        Measure("The runs with the default intervals, over those", default.summary["draws"] / runs, at_least=20),
        _memory(what, ours),
    ]


def _shapley_against_demo(effort: Effort) -> list[Measure]:
    small = effort.size([], ["n=32"])
    demo, ours = run_command("experiment=demo", *small), run_command("model=sveihr", "task=shapley", *small)
    widest = max(width for own in ours.summary["shapley"].values() for width in own["effect_conf"].values())
    what = "Shapley effects of 8 values at the default n"
    return [
        Measure(f"{what}: widest half-width", widest, "", at_most=0.01),
        Measure(f"{what}: time over the demo's", ours.seconds / demo.seconds, at_most=3),
        _memory(what, ours),
    ]


def _overheads(effort: Effort) -> list[Measure]:
    """Shapley's base points are a power of two, so its runs are 8.4 million."""
    each = isolated(_seconds_for_a_run, effort.size(2**20, 256), effort.repeats)
    studies: dict[str, dict[str, Raw]] = {
        "shapley": {"task": "shapley", "n": effort.size(2**15, 32)},
        "shapley with a correlation": {
            "task": "shapley",
            "n": effort.size(2**15, 32),
            "correlations": [["beta", "gamma", 0.6]],
        },
        "efast": {"task": "efast", "n": effort.size(1_250_000, 512)},
    }
    measures = []
    for name, keys in studies.items():
        run = run_command(model="sveihr", **keys)
        what, bare = f"{name}, {run.summary['draws']:,} runs", each * run.summary["draws"]
        measures += [
            Measure(f"{what}: the task over its bare integration", run.summary["timings"]["task"] / bare, at_most=2),
            Measure(f"{what}: the same from command to figures", run.seconds / bare),
            _memory(what, run),
        ]
    return measures


def _memory(what: str, run: Finished) -> Measure:
    return Measure(f"{what}: peak memory", run.megabytes, "MB", at_most=MOST_MEGABYTES)


def _seconds_for_a_run(count: int, repeats: int) -> float:
    import numpy as np

    import ensemble

    model, random = ensemble.load_model("sveihr"), np.random.default_rng(0)
    draws = {name: float(model.params[name]) * random.uniform(0.7, 1.3, count) for name in model.uncertain}
    return best_times({"bare": lambda: ensemble.evaluate(model, draws)}, 1 + repeats)["bare"] / count


if __name__ == "__main__":
    print(sensitivity(Effort(quick="--quick" in sys.argv)).markdown("Sensitivity"))
