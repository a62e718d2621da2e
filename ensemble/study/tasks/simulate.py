"""task=simulate: the time courses of one run."""

from functools import partial

import numpy as np

from ensemble.outputs.failures import count_failures
from ensemble.report import course_plots
from ensemble.report.result import Chart, Table
from ensemble.report.tables import readable
from ensemble.study.job import Job, refuse_if_too_large


def run(job: Job) -> None:
    study, result = job.study, job.result
    states, times = list(study.model.states), study.time.save_times()
    refuse_if_too_large(len(times), 4 * len(states), "time.save_every: the time courses", "Save less often.")
    evaluator = job.evaluator({}, {state: state for state in states})
    runs = evaluator.on_host({})
    job.count_runs(evaluator, (), count_failures({}, runs.status))
    courses, outputs = runs.series[..., 0], dict(zip(study.outputs, runs.outputs[:, 0], strict=True))

    result.summary |= {"final": dict(zip(states, courses[-1], strict=True)), "outputs": outputs}
    result.coords["time"] = times
    result.arrays |= {name: ((), value) for name, value in outputs.items() if name not in states}
    result.arrays |= {state: (("time",), course) for state, course in zip(states, courses.T, strict=True)}
    result.tables["states"] = Table(
        "States", ["state", "t = 0", f"t = {times[-1]:g}"], list(zip(states, courses[0], courses[-1], strict=True))
    )
    if outputs:
        rows = [(name, str(study.outputs[name]), value) for name, value in outputs.items()]
        result.tables["outputs"] = Table("Outputs", ["output", "definition", "value"], rows)
    result.tables["time_courses"] = Table("Time courses", ["t", *states], np.c_[times, courses].tolist(), main=False)
    result.charts["time_courses"] = Chart(
        "Each state over time.", partial(course_plots.time_courses, names=states, times=times, values=courses)
    )
    result.findings += [
        f"{name}, which is {study.outputs[name]}, comes to {readable(value)}." for name, value in outputs.items()
    ]
