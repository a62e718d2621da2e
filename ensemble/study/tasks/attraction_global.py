"""task=attraction's claims over a whole region. They concern the whole model, whatever `attraction.states` says."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.analysis.attraction.centre import Choice, is_same, shown
from ensemble.analysis.attraction.certificate import exact_centre
from ensemble.analysis.attraction.claims import CERTIFICATE, COUNTEREXAMPLE, Claims, Verdict
from ensemble.analysis.attraction.lyapunov import at_equilibrium, linear_weights, read_lyapunov, require_own_states
from ensemble.analysis.attraction.polynomial import as_typed
from ensemble.analysis.attraction.region import Region
from ensemble.analysis.attraction.system import System
from ensemble.analysis.r0.reproduction import next_generation
from ensemble.errors import InputError
from ensemble.files import fields
from ensemble.model.expressions.tree import Expression, Name, Number, call
from ensemble.report.result import Table
from ensemble.study.job import Job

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


@dataclass(frozen=True)
class GlobalRequest:
    region: Region
    own_function: Expression | None

    @classmethod
    def read(cls, job: Job, system: System) -> "GlobalRequest":
        settings, whole = job.study.settings, system.whole
        texts = job.study.model.region if settings["region"] is None else settings["region"]
        region, text = Region.read(whole, fields.sequence(texts, "region")), settings["attraction"]["lyapunov"]
        return cls(region, None if text is None else read_lyapunov(system, text))

    def report(self, job: Job, system: System, choice: Choice, with_squares: bool) -> None:
        region, summary = self.region, job.result.summary["attraction"]
        if not (region.texts or system.non_negative or self.own_function):
            summary["global"] = None
            return
        whole, centre = region.system, _whole_centre(region.system, system, choice)
        point = exact_centre(whole, centre) if whole.polynomials else [as_typed(value) for value in centre]
        constants = {at_equilibrium(state): value for state, value in zip(whole.states, point, strict=True)}
        constants |= {at_equilibrium(tie.state): as_typed(whole.completed(centre)[tie.state]) for tie in whole.ties}
        report: dict[str, Any] = {"region": region.texts, "region_description": str(region), "lyapunov": None}
        function = self.own_function
        if function:
            report["lyapunov"] = str(job.study.settings["attraction"]["lyapunov"])
        elif choice.chosen.kind == "disease_free" and (linear := _linear_function(job, whole, centre)):
            report |= linear
            constants |= {f"#weight {state}": as_typed(weight) for state, weight in linear["weights"].items()}
            function = call("+", *(call("*", Name(f"#weight {state}"), Name(state)) for state in linear["weights"]))
        whole = dataclasses.replace(whole, constants=constants)
        if self.own_function:
            require_own_states(whole, system.states, self.own_function, report["lyapunov"])
        claims = Claims(dataclasses.replace(region, system=whole), point, job.study.seed, with_squares)

        verdicts = {}
        if whole.non_negative:
            verdicts["non_negative"] = claims.stays_non_negative
        if region.margins:
            verdicts["invariant"] = claims.stays_inside
        proved = None
        if function:
            others = np.array([[state[name] for name in whole.states] for state in choice.everywhere])
            verdicts |= {"positive": claims.is_lowest(function), "decreasing": claims.falls(function, others)}
            if all(found.verdict == CERTIFICATE for found in verdicts.values()):
                proved = claims.consequence(function)
        report |= {name: verdicts[name]._asdict() if name in verdicts else None for name in _CLAIMS}
        summary["global"] = report | {"proved": proved, "lipschitz": claims.lipschitz()}
        _describe(job, summary["global"], verdicts)
        if not region.nearly_holds(centre):
            job.result.warn(
                "The equilibrium lies outside the region, so no claim there shows it stable. Check `region`."
            )


def _whole_centre(whole: System, system: System, choice: Choice) -> np.ndarray:
    """The chosen equilibrium in every state. One that has no value there gets its initial value."""
    own = system.named(choice.chosen.x)
    matches = [
        state
        for state in choice.everywhere
        if is_same(system, choice.chosen.x, np.array([state[name] for name in own]))
    ]
    known = {name: value for state in matches[:1] for name, value in state.items() if np.isfinite(value)}
    return np.array([(whole.values | known | own)[name] for name in whole.states])


def _linear_function(job: Job, whole: System, centre: np.ndarray) -> dict[str, Any] | None:
    """The linear Lyapunov function at this disease-free state, if R0 is below 1 there."""
    start = {state: Number(value) for state, value in whole.completed(centre).items()}
    try:
        generation = next_generation(dataclasses.replace(whole.scenario, disease_free=start), job.backend)
    except InputError as error:
        job.result.warn(f"No linear Lyapunov function was built, so give your own as attraction.lyapunov. {error}")
        return None
    if generation.R0 >= 1 - 1e-12:
        return None
    weights = linear_weights(whole, generation, centre)
    job.result.methods.append(
        "The linear Lyapunov function's weights are the left Perron eigenvector of the next-generation matrix (Shuai "
        "and van den Driessche, 2013), shifted by a millionth to make it strict."
    )
    text = " + ".join(f"{weight:.13g} * {state}" for state, weight in weights.items())
    return {"R0": generation.R0, "weights": weights, "lyapunov": text}


def _describe(job: Job, report: dict[str, Any], verdicts: dict[str, Verdict]) -> None:
    result, region, lipschitz = job.result, report["region_description"], report["lipschitz"]
    rows = [(_CLAIMS[name], _sentence(found)) for name, found in verdicts.items()]
    over = f"Over {region}" + (f", with V = {report['lyapunov']}" if report["lyapunov"] else "")
    result.findings.append(f"{over}: " + "; ".join(f"{claim} ({verdict})" for claim, verdict in rows) + ".")
    if report["lyapunov"]:
        rows.insert(0, ("V", report["lyapunov"]))
        rows.append(("proved", _PROVED.get(report["proved"], "nothing about where starts end")))
    if report["proved"]:
        result.findings.append(f"This proves that {_PROVED[report['proved']]}.")
    if any(verdicts[name].verdict == COUNTEREXAMPLE for name in ("positive", "decreasing") if name in verdicts):
        result.findings.append("So V is no Lyapunov function there. That alone does not rule out global stability.")
    rows.append(
        (
            "Lipschitz constant",
            f"at least {lipschitz:.4g}" if lipschitz >= 0 else "not estimated: the region seems unbounded",
        )
    )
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
