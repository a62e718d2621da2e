"""task=attraction's claims over a whole region. They concern the whole model, whatever `attraction.states` says."""

from typing import NotRequired, TypedDict

import numpy as np

from ensemble.analysis.attraction.centre import Choice, shown
from ensemble.analysis.attraction.claims import CERTIFICATE, COUNTEREXAMPLE, Verdict
from ensemble.analysis.attraction.judgement import Judgement, judge, linear_candidate, whole_centre
from ensemble.analysis.attraction.lyapunov import Candidate
from ensemble.analysis.attraction.region import Region
from ensemble.analysis.r0.audit import Audit
from ensemble.errors import InputError
from ensemble.report.result import Result, Table
from ensemble.study.checks import threshold
from ensemble.study.job import Job
from ensemble.study.tasks.attraction_options import Options

_CLAIMS = {
    "non_negative": "states stay non-negative",
    "invariant": "no trajectory leaves the region",
    "positive": "V is lowest at the equilibrium",
    "decreasing": "V falls",
}
_PROVED = {
    "global_stability": "every start in the region tends to the equilibrium",
    "extinction": "the infection dies out from every start in the region",
}


class GlobalSummary(TypedDict):
    region: tuple[str, ...]
    region_description: str
    lyapunov: str | None
    R0: NotRequired[float]  # this and `weights` come with the linear function
    weights: NotRequired[dict[str, float]]
    non_negative: dict[str, object] | None  # each claim's `Verdict`, where it applies
    invariant: dict[str, object] | None
    positive: dict[str, object] | None
    decreasing: dict[str, object] | None
    proved: str | None
    lipschitz: float


def report_claims(job: Job, options: Options, choice: Choice) -> GlobalSummary | None:
    system, region, candidate = options.system, options.region, options.lyapunov
    if not (region.texts or system.non_negative or candidate):
        return None
    centre = whole_centre(system, choice)
    if not candidate and choice.chosen.kind == "disease_free":
        candidate = _linear_function(job.result, region, centre)
    if candidate and candidate.weights:
        scenario = system.scenario
        audit = Audit(scenario, scenario.nominal, scenario.nominal | system.whole.completed(centre))
        job.result.warn(*threshold.doubts(job.backend, audit) if audit.feeders else ())
    found = judge(system, choice, region, candidate, job.study.seed, with_squares=not options.obstacle)
    _describe(job.result, region, candidate, found)
    if not region.nearly_holds(centre):
        job.result.warn("The equilibrium lies outside the region, so no claim there shows it stable. Check `region`.")
    verdicts = {name: verdict._asdict() for name, verdict in found.verdicts.items()}
    summary = GlobalSummary(
        region=region.texts,
        region_description=str(region),
        lyapunov=candidate.text if candidate else None,
        non_negative=verdicts.get("non_negative"),
        invariant=verdicts.get("invariant"),
        positive=verdicts.get("positive"),
        decreasing=verdicts.get("decreasing"),
        proved=found.proved,
        lipschitz=found.lipschitz,
    )
    if candidate and candidate.weights:
        summary["R0"], summary["weights"] = candidate.R0, candidate.weights
    return summary


def _linear_function(result: Result, region: Region, centre: np.ndarray) -> Candidate | None:
    try:
        candidate = linear_candidate(region.system, centre)
    except InputError as error:
        result.warn(f"No linear Lyapunov function was built, so give your own as attraction.lyapunov. {error}")
        return None
    if candidate:
        result.methods.append(
            "The linear Lyapunov function's weights are the left Perron eigenvector of the next-generation matrix "
            "(Shuai and van den Driessche, 2013), shifted by a millionth to make it strict."
        )
    return candidate


def _describe(result: Result, region: Region, candidate: Candidate | None, found: Judgement) -> None:
    verdicts, proved, lipschitz = found
    rows = [(_CLAIMS[name], _sentence(verdict)) for name, verdict in verdicts.items()]
    over = f"Over {region}" + (f", with V = {candidate.text}" if candidate else "")
    result.findings.append(f"{over}: " + "; ".join(f"{claim} ({verdict})" for claim, verdict in rows) + ".")
    if candidate:
        rows.insert(0, ("V", candidate.text))
        rows.append(("proved", _PROVED[proved] if proved else "nothing about where starts end"))
    if proved:
        result.findings.append(f"This proves that {_PROVED[proved]}.")
    if any(verdicts[name].verdict == COUNTEREXAMPLE for name in ("positive", "decreasing") if name in verdicts):
        result.findings.append("So V is no Lyapunov function there. That alone does not rule out global stability.")
    steepness = f"at least {lipschitz:.4g}" if lipschitz >= 0 else "not estimated: the region seems unbounded"
    rows.append(("Lipschitz constant", steepness))
    result.tables["global"] = Table(f"Claims over {region}", ["claim", "verdict"], rows)
    result.methods.append(
        "Claims over the region were tested on samples of it and its faces, and count as certified only where an "
        "algebraic identity that implies them was found and checked."
    )


def _sentence(found: Verdict) -> str:
    if found.state:
        return f"counterexample: {found.detail} at {shown(found.state)}"
    if found.verdict == CERTIFICATE:
        return "certificate"
    return f"no counterexample in {found.samples:,} samples, which is not a proof"
