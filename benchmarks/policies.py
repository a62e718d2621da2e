"""What a trigger and a table cost, over the standard workload with neither."""

import dataclasses

import numpy as np

from benchmarks.calls import Work, evaluation
from benchmarks.measure import Effort, isolated
from benchmarks.results import Findings, Measure
from benchmarks.study import warm_times
from benchmarks.workloads import LOCKDOWN, STANDARD, Workload
from ensemble import load_model

_ADAPTIVE = {"end": STANDARD.keys["time"]["end"]}


def lockdown_cost(effort: Effort) -> Findings:
    count = effort.size(2**19, 256)
    times = isolated(warm_times, _lockdown, count, effort.repeats)
    return Findings(
        [
            Measure(f"{count:,} draws with an on-and-off lockdown", times["lockdown"], "s"),
            Measure("The same with no policy", times["bare"], "s"),
            Measure("The first over the second", times["lockdown"] / times["bare"], at_most=2),
        ]
    )


def daily_table(effort: Effort) -> Findings:
    count = effort.size(2**19, 256)
    times = isolated(warm_times, _daily_table, count, effort.repeats)
    return Findings(
        [
            Measure(f"{count:,} draws with no table, by RK4 at dt = 0.5", times["bare"], "s"),
            Measure("With a daily table and method: auto, over that", times["auto"] / times["bare"], at_most=1.5),
            Measure("With a daily table and RK4 at dt = 0.5, over that", times["rk4"] / times["bare"], at_most=1.5),
        ]
    )


def with_mobility(daily: np.ndarray) -> Workload:
    """The standard workload, with contact scaled by a table. A built-in model's rates cannot name one."""
    standard = load_model(STANDARD.model)
    model = {
        "name": "sveihr_mobility",
        "params": dict(standard.params),
        "states": dict(standard.states),
        "inputs": {"mobility": {"times": list(range(len(daily))), "values": daily.tolist()}},
        "let": {"force": "beta / N * mobility * I"},
        "equations": {
            "S": "mu * N + eta * V - (k + mu) * S - force * S",
            "V": "k * S - (eta + mu) * V - epsilon * force * V",
            "E": "force * S + epsilon * force * V - (sigma + mu) * E",
            "I": "sigma * E - (gamma + theta + xi + mu) * I",
            "H": "theta * I - (gamma_h + xi + mu) * H",
            "R": "gamma * I + gamma_h * H - mu * R",
        },
    }
    return dataclasses.replace(STANDARD, model=model, equations=None)


def _lockdown(count: int) -> dict[str, Work]:
    assert LOCKDOWN.trigger
    return {
        "bare": evaluation(STANDARD, count, time=_ADAPTIVE),
        "lockdown": evaluation(STANDARD, count, time=_ADAPTIVE, interventions=[LOCKDOWN.trigger.intervention]),
    }


def _daily_table(count: int) -> dict[str, Work]:
    """Quiet weekends and noise put a kink on every day."""
    days = np.arange(_ADAPTIVE["end"] + 1)
    workload = with_mobility(np.where(days % 7 < 5, 1, 0.7) * np.random.default_rng(0).uniform(0.9, 1.1, len(days)))
    return {
        "bare": evaluation(STANDARD, count),
        "auto": evaluation(workload, count, time=_ADAPTIVE),
        "rk4": evaluation(workload, count),
    }


ITEMS = (lockdown_cost, daily_table)
