"""task=attraction: from where an equilibrium is reached, and how much of that is proved."""

import math
from typing import Any

import numpy as np

from ensemble.analysis.attraction.centre import choose_equilibrium, shown
from ensemble.analysis.attraction.certificate import Certificate, certify, enlarge, require_tractable
from ensemble.analysis.attraction.ellipsoid import Ellipsoid, lyapunov_ellipsoid, within_reach
from ensemble.analysis.attraction.system import System
from ensemble.errors import InputError, listed
from ensemble.files import fields
from ensemble.report.result import Table
from ensemble.study.job import Job
from ensemble.study.tasks.attraction_basin import BasinRequest
from ensemble.study.tasks.attraction_global import GlobalRequest


def run(job: Job) -> None:
    scenario, result, keys = job.study.scenario, job.result, job.study.settings["attraction"]
    system = System.of(scenario, _states(keys["states"], scenario.dynamics.states), job.backend)
    certifying, enlarging = (fields.flag(keys[key], f"attraction.{key}") for key in ("certify", "enlarge"))
    obstacle = (
        f"the model {system.obstacle}" if system.obstacle else None if certifying else "attraction.certify is off"
    )
    if enlarging and obstacle:
        raise InputError(f"attraction.enlarge: it starts from a certificate, but {obstacle}. Set it to false.")
    basin, claims = BasinRequest.read(job, system), GlobalRequest.read(job, system)
    if not obstacle:
        require_tractable(system, enlarging)
    choice = choose_equilibrium(system, keys["equilibrium"])
    result.warn(*choice.warnings)
    if scenario.interventions or scenario.dynamics.events:
        job.note_steady_values()

    summary = result.summary["attraction"] = {"kind": choice.chosen.kind, "states": system.states}
    _report_ties(job, system)
    found = lyapunov_ellipsoid(system, choice.chosen.x)
    _require_width(system, found)
    certificate = None if obstacle else certify(system, within_reach(system, found))
    ellipsoid = _report_level(job, system, found, certificate, obstacle)
    outlines = {"certified" if certificate else "estimated": ellipsoid}
    if enlarging and certificate:
        outlines["enlarged"] = _report_enlarged(job, ellipsoid, enlarge(system, certificate))
    _report_krasovskii(job, system.jacobian(ellipsoid.centre))
    claims.report(job, system, choice, with_squares=not obstacle)
    basin.report(job, system, choice, outlines)
    result.tables["attraction"] = Table("Domain of attraction", ["quantity", "value"], _overview(summary, system))


def _states(value: Any, known: tuple[str, ...]) -> list[str]:
    names = fields.sequence(value, "attraction.states")
    return list(dict.fromkeys(fields.choice(name, "attraction.states", known, "state") for name in names))


def _require_width(system: System, found: Ellipsoid) -> None:
    """P is found in the model's own units, and float64 cannot hold it if they are too unlike."""
    if not (found.half_widths > 1e-15 * np.abs(found.centre)).all():
        raise InputError(
            f"model: the ellipsoid about {shown(system.completed(found.centre))} is thinner than rounding error. "
            "Give the states units that make them alike in size, such as billions of cells for a pathogen."
        )


def _report_ties(job: Job, system: System) -> None:
    job.result.summary["attraction"]["conserved"] = [
        {"eliminated": tie.state, "weights": tie.weights, "total": system.values[tie.total]} for tie in system.ties
    ]
    if system.ties:
        job.result.findings.append(
            f"The model conserves {_laws(system)}. Every result is for starts that keep to that, so "
            f"{listed(tie.state for tie in system.ties)} is eliminated, and x is ({listed(system.states)})."
        )


def _laws(system: System) -> str:
    return listed(map(system.law, system.ties))


def _report_level(
    job: Job, system: System, found: Ellipsoid, certificate: Certificate | None, obstacle: str | None
) -> Ellipsoid:
    result, states = job.result, list(system.states)
    ellipsoid = certificate.ellipsoid if certificate else within_reach(system, found)
    reason = None if certificate else obstacle or "no answer of the sum-of-squares solver passed the check"
    result.summary["attraction"] |= {
        "equilibrium": system.completed(ellipsoid.centre),
        "P": ellipsoid.P,
        "level": ellipsoid.level,
        "certified": certificate is not None,
        "reason": reason,
        "gram": certificate.gram if certificate else None,
        "level_upper_bound": found.level,
        "volume": np.exp(ellipsoid.log_volume),
    }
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
    if certificate:
        result.findings.append(f"It is proved that every {claim}.")
        result.methods.append(
            "Its level was maximised by sum-of-squares programming (cvxpy, Clarabel), and accepted because the Gram "
            "matrix's smallest eigenvalue exceeds the residual, which was computed in exact arithmetic."
        )
    else:
        result.findings.append(f"A search suggests, but does not prove, that every {claim}.")
        result.methods.append("Its level is the lowest at which a search along rays found V not to fall.")
        result.warn(f"The level is estimated by search, and may be too high. It is not certified because {reason}.")
    if math.isinf(found.level):
        result.warn(
            "V fell at every state that was tried, so larger levels may hold too. This one covers a wide range."
        )
    return ellipsoid


def _report_enlarged(job: Job, first: Ellipsoid, enlarged: Certificate) -> Ellipsoid:
    ellipsoid = enlarged.ellipsoid
    gain = math.exp(ellipsoid.log_volume - first.log_volume)
    job.result.summary["attraction"]["enlarged"] = {
        "P": ellipsoid.P,
        "level": ellipsoid.level,
        "certified": True,
        "gram": enlarged.gram,
        "volume": np.exp(ellipsoid.log_volume),
        "volume_gain": gain,
    }
    job.result.findings.append(f"Optimising P gives a certified ellipsoid with {gain:.3g} times the volume.")
    job.result.methods.append("P was then optimised for volume, in turn with the multiplier, and certified again.")
    return ellipsoid


def _report_krasovskii(job: Job, jacobian: np.ndarray) -> None:
    eigenvalues = np.linalg.eigvalsh(jacobian + jacobian.T) + 0.0  # never −0
    passes = bool(eigenvalues[-1] < -1e-12 * np.abs(eigenvalues).max())
    job.result.summary["attraction"]["krasovskii"] = {"largest_eigenvalue": eigenvalues[-1], "passes": passes}
    verdict = "passes, so fᵀf falls near it" if passes else "fails, which says nothing against its stability"
    job.result.findings.append(
        f"The largest eigenvalue of J + Jᵀ at the equilibrium is {eigenvalues[-1]:+.3g}: Krasovskii's test {verdict}."
    )


def _overview(summary: dict[str, Any], system: System) -> list[tuple[str, str]]:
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
