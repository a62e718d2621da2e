"""task=attraction: from where an equilibrium is reached, and how much of that is proved."""

import math
from typing import NotRequired, TypedDict

import numpy as np

from ensemble.analysis.attraction.centre import choose_equilibrium, require_width, shown
from ensemble.analysis.attraction.certificate import Certificate, certify, enlarge
from ensemble.analysis.attraction.ellipsoid import Ellipsoid, lyapunov_ellipsoid, within_reach
from ensemble.analysis.attraction.lyapunov import Krasovskii, krasovskii
from ensemble.analysis.attraction.system import System
from ensemble.errors import listed
from ensemble.report.result import Result, Table
from ensemble.study.job import Job
from ensemble.study.tasks.attraction_basin import BasinSummary, report_basin
from ensemble.study.tasks.attraction_global import GlobalSummary, report_claims
from ensemble.study.tasks.attraction_options import Options


class Outline(TypedDict):
    P: np.ndarray
    level: float
    certified: bool
    gram: dict[str, float] | None
    volume: float


class Enlarged(Outline):
    volume_gain: float
    covered_share: float


_Claims = TypedDict("_Claims", {"global": GlobalSummary | None})  # a class cannot have a field of that name


class Attraction(Outline, _Claims):
    kind: str
    states: tuple[str, ...]
    conserved: list[dict[str, object]]  # the state that each total `eliminated`, its `weights` and the `total`
    equilibrium: dict[str, float]
    reason: str | None  # why the level is not certified
    level_upper_bound: float
    krasovskii: Krasovskii
    basin: BasinSummary
    enlarged: NotRequired[Enlarged]


class Summary(TypedDict):
    attraction: Attraction


def run(job: Job) -> Summary:
    scenario, result, options = job.study.scenario, job.result, Options.read(job)
    system, choice = options.system, choose_equilibrium(options.system, options.equilibrium)
    result.warn(*choice.warnings)
    if scenario.interventions or scenario.moves or scenario.inputs or scenario.dynamics.events:
        job.note_steady_values()
    conserved = _report_ties(result, system)

    found = lyapunov_ellipsoid(system, choice.chosen.x)
    require_width(system, found)
    certificate = None if options.obstacle else certify(system, within_reach(system, found))
    ellipsoid = certificate.ellipsoid if certificate else within_reach(system, found)
    reason = None if certificate else options.obstacle or "no answer of the sum-of-squares solver passed the check"
    _report_level(result, system, ellipsoid, reason, found.level)
    outlines = {"certified" if certificate else "estimated": ellipsoid}
    if enlarged := enlarge(system, certificate) if options.enlarge and certificate else None:
        outlines["enlarged"], gain = enlarged.ellipsoid, math.exp(enlarged.ellipsoid.log_volume - ellipsoid.log_volume)
        result.findings.append(f"Optimising P gives a certified ellipsoid with {gain:.3g} times the volume.")
        result.methods.append("P was then optimised for volume, in turn with the multiplier, and certified again.")
    _report_krasovskii(result, test := krasovskii(system.jacobian(ellipsoid.centre)))
    claims = report_claims(job, options, choice)
    basin, shares = report_basin(job, options, choice, outlines)

    summary: Attraction = {
        "kind": choice.chosen.kind,
        "states": system.states,
        "conserved": conserved,
        "equilibrium": system.completed(ellipsoid.centre),
        **_outline(ellipsoid, certificate),
        "reason": reason,
        "level_upper_bound": found.level,
        "krasovskii": test,
        "global": claims,
        "basin": basin,
    }
    if enlarged:
        outline = _outline(enlarged.ellipsoid, enlarged)
        summary["enlarged"] = {**outline, "volume_gain": gain, "covered_share": shares["enlarged"]}
    result.tables["attraction"] = Table("Domain of attraction", ["quantity", "value"], _overview(summary, system))
    return {"attraction": summary}


def _outline(ellipsoid: Ellipsoid, certificate: Certificate | None) -> Outline:
    gram, volume = certificate.gram if certificate else None, np.exp(ellipsoid.log_volume)
    return Outline(P=ellipsoid.P, level=ellipsoid.level, certified=certificate is not None, gram=gram, volume=volume)


def _report_ties(result: Result, system: System) -> list[dict[str, object]]:
    if system.ties:
        result.findings.append(
            f"The model conserves {_laws(system)}. Every result is for starts that keep to that, so "
            f"{listed(tie.state for tie in system.ties)} is eliminated, and x is ({listed(system.states)})."
        )
    return [{"eliminated": tie.state, "weights": tie.weights, "total": system.values[tie.total]} for tie in system.ties]


def _laws(system: System) -> str:
    return listed(map(system.law, system.ties))


def _report_level(result: Result, system: System, ellipsoid: Ellipsoid, reason: str | None, bound: float) -> None:
    states = list(system.states)
    result.tables["ellipsoid"] = Table(
        "The equilibrium, and how far the ellipsoid reaches either side of it",
        ["state", "equilibrium", "reach"],
        list(zip(states, ellipsoid.centre, ellipsoid.half_widths, strict=True)),
    )
    rows = [(state, *row) for state, row in zip(states, ellipsoid.P, strict=True)]
    result.tables["P"] = Table("P, with AᵀP + PA = −I", ["state", *states], rows, main=False)
    result.coords |= {"state": states, "other_state": states}
    result.arrays |= {
        "equilibrium": (("state",), ellipsoid.centre),
        "P": (("state", "other_state"), ellipsoid.P),
        "level": ((), ellipsoid.level),
    }
    place = shown(system.completed(ellipsoid.centre))
    claim = f"start with (x − x*)ᵀP(x − x*) < {_rounded_down(ellipsoid.level)} tends to the equilibrium x* at {place}"
    result.methods.append("V = (x − x*)ᵀP(x − x*) came from AᵀP + PA = −I, with A the Jacobian at the equilibrium x*.")
    if reason is None:
        result.findings.append(f"It is proved that every {claim}.")
        result.methods.append(
            "Its level was maximised by sum-of-squares programming (cvxpy, Clarabel), and accepted because the Gram "
            "matrix's smallest eigenvalue exceeds the residual, which was computed in exact arithmetic."
        )
    else:
        result.findings.append(f"A search suggests, but does not prove, that every {claim}.")
        result.methods.append("Its level is the lowest at which a search along rays found V not to fall.")
        result.warn(f"The level is estimated by search, and may be too high. It is not certified because {reason}.")
    if math.isinf(bound):
        result.warn(
            "V fell at every state that was tried, so larger levels may hold too. This one covers a wide range."
        )


def _report_krasovskii(result: Result, test: Krasovskii) -> None:
    verdict = "passes, so fᵀf falls near it" if test["passes"] else "fails, which says nothing against its stability"
    result.findings.append(
        f"The largest eigenvalue of J + Jᵀ at the equilibrium is {test['largest_eigenvalue']:+.3g}: "
        f"Krasovskii's test {verdict}."
    )


def _overview(summary: Attraction, system: System) -> list[tuple[str, str]]:
    test, share = summary["krasovskii"], summary["basin"]["covered_share"]
    rows = [
        ("equilibrium", summary["kind"].replace("_", "-")),
        ("level", _rounded_down(summary["level"])),
        ("certified", "yes" if summary["certified"] else f"no: {summary['reason']}"),
        ("share of the basin in the box", f"{100 * share:.3g}%" if share >= 0 else "–"),
        ("Krasovskii's test", f"{'passes' if test['passes'] else 'fails'} ({test['largest_eigenvalue']:+.3g})"),
    ]
    if system.ties:
        rows.insert(1, ("for starts with", _laws(system)))
    if "enlarged" in summary:
        rows.append(("volume after enlarging", f"× {summary['enlarged']['volume_gain']:.4g}"))
    return rows


def _rounded_down(level: float) -> str:
    """Six digits. Rounding up could print a level that is not valid."""
    unit = 10.0 ** (math.floor(math.log10(level)) - 5)
    return f"{math.floor(level / unit) * unit:.6g}"
