"""task=formulas: the derivations that a modelling paper prints."""

import importlib.metadata
import math
from dataclasses import dataclass, replace
from typing import TypedDict

from ensemble.analysis.formulas.derive import derive
from ensemble.analysis.formulas.formula import BY_PARAMETER, INITIAL, PARTS, R0, Derivation, Formula, Key
from ensemble.arrays import Raw
from ensemble.errors import InputError, listed
from ensemble.files import fields
from ensemble.model.expressions.parser import parse
from ensemble.model.expressions.tree import Expression, Name, names, rewrite, show
from ensemble.report.formulas import html, latex
from ensemble.report.formulas.notation import flattened
from ensemble.report.formulas.sheet import Sheet, by_reason
from ensemble.report.result import Table
from ensemble.report.tables import readable
from ensemble.study import checks
from ensemble.study.job import Job
from ensemble.study.study import Study

_TOO_LONG = "written out, it is too long for one expression; formulas.tex has it in named parts"
_SHOWN = {
    "disease_free": "disease-free {}",
    "R0": "R0",
    "elasticities": "elasticity in {}",
    "critical": "critical {}",
    "endemic": "endemic {}",
}
_LONGEST_SHOWN = 240


@dataclass(frozen=True)
class Options:
    seconds: float

    @classmethod
    def read(cls, study: Study) -> "Options":
        return cls(fields.positive(study.settings["formulas"]["seconds"], "formulas.seconds"))


class Summary(TypedDict):
    formulas: dict[str, Raw]  # each part by name, then `values`, `conditions` and `missing` by dotted key


def run(job: Job) -> Summary:
    study, result, options = job.study, job.result, Options.read(job.study)
    found = derive(study.scenario, job.backend, options.seconds)
    _add_warnings(job, found)
    sheet = Sheet.of(study.model, found)
    result.texts["formulas.tex"] = latex.document(sheet)
    result.sections["Formulas"] = html.section(sheet)
    _add_tables(job, found)
    _add_findings(job, found)
    result.methods.append(
        f"Formulas were derived with SymPy {importlib.metadata.version('sympy')}. Each was checked against the "
        "numerical result to six digits, at the nominal values where it applies there, and at random others."
    )
    return Summary(formulas=_summary(study, found))


def _summary(study: Study, found: Derivation) -> dict[str, Raw]:
    texts = {key: _readable_back(formula.full) for key, formula in found.formulas.items()}
    missing = found.missing | {key: _TOO_LONG for key, text in texts.items() if text is None}
    summary: dict[str, Raw] = dict.fromkeys(PARTS)
    for key, text in texts.items():
        _place(summary, key, text)
    for part, *member in found.missing:
        if member and summary[str(part)] is not None:
            _place(summary, (part, *member), None)
    for factor in summary["characteristic"] or ():
        factor.setdefault("routh_hurwitz", [])
    by_r0 = {str(f.key[1]): _in_r0(f) for f in found.part("endemic") if "R0" not in study.scenario.nominal}
    conditions = {
        _dotted(key if key[0] in BY_PARAMETER else key[:1]): _conditions(f) for key, f in found.formulas.items()
    }
    return summary | {
        "endemic_in_R0": {state: text or texts["endemic", state] for state, text in by_r0.items()}
        if any(by_r0.values())
        else None,
        "infected": list(study.model.dynamics.infected),
        "values": {_dotted(key): value for key, value in found.values.items() if key[0] in _SHOWN},
        "conditions": {key: tests for key, tests in conditions.items() if tests},
        "missing": {_dotted(key): reason for key, reason in missing.items()},
    }


def _place(tree: Raw, key: Key, value: object) -> None:
    """Put a value in nested lists and dicts, which are made as they are needed. Lists are filled in order."""
    step: Raw
    step, *rest = key
    if isinstance(tree, list) and step == len(tree):
        tree.append(None)
    if not rest:
        tree[step] = value
        return
    if (tree[step] if isinstance(tree, list) else tree.get(step)) is None:
        tree[step] = [] if isinstance(rest[0], int) else {}
    _place(tree[step], tuple(rest), value)


def _dotted(key: Key) -> str:
    return ".".join(map(str, key))


def _text(tree: Expression) -> str:
    return show(flattened(tree)).replace(R0, "R0")


def _readable_back(tree: Expression | None) -> str | None:
    """Its text, unless that passes the limits of the expression language."""
    if tree is None:
        return None
    try:
        parse(text := _text(tree), "formulas", names(tree))
    except InputError:
        return None
    return text


def _written_out(tree: Expression, formula: Formula, keep: str = "") -> Expression:
    def replace(node: Expression) -> Expression | None:
        if not isinstance(node, Name) or node.name == keep:
            return None
        inner = formula.names.get(node.name)
        return _written_out(inner, formula, keep) if inner else Name(node.name.removesuffix(INITIAL))

    return rewrite(tree, replace)


def _in_r0(formula: Formula) -> str | None:
    return _text(tree) if R0 in names(tree := _written_out(formula.short, formula, R0)) else None


def _conditions(formula: Formula) -> list[str]:
    return [_text(_written_out(test, formula)) for test in formula.conditions]


def _add_tables(job: Job, found: Derivation) -> None:
    """For the terminal. The names that a formula uses follow it, unless they have been shown."""
    rows: list[tuple[str, str, float | None]] = []
    shown = {R0}
    for key, formula in found.formulas.items():
        if key[0] not in _SHOWN or (key[0] == "disease_free" and not found.values[key]):
            continue
        text = _text(formula.short)
        is_brief = len(text) <= _LONGEST_SHOWN and (key[0] not in BY_PARAMETER or set(formula.names) <= shown)
        is_brief |= key == ("R0",) and len(text) <= 5 * _LONGEST_SHOWN
        rows.append((_SHOWN[str(key[0])].format(key[-1]), text if is_brief else "see formulas.tex", found.values[key]))
        for name, tree in formula.names.items() if is_brief else ():
            if name not in shown:
                shown.add(name)
                rows.append(
                    (
                        f"  where {name.replace(R0, 'R0')}",
                        text if len(text := _text(tree)) <= _LONGEST_SHOWN else "see formulas.tex",
                        None,
                    )
                )
    if not rows:
        rows = [(f"d{formula.key[1]}/dt", _text(formula.short), None) for formula in found.part("equations")]
    tables = job.result.tables
    tables["formulas"] = Table(
        "Formulas, and their nominal values", ["quantity", "formula", "value"], rows, on_page=False
    )
    owners: dict[str, dict[str, None]] = {}
    for key, formula in found.formulas.items():
        for test in formula.conditions:
            owners.setdefault(_text(test), {})[_dotted(key if key[0] == "critical" else key[:1])] = None
    if owners:
        conditions = [(test, listed(parts, 4)) for test, parts in owners.items()]
        tables["conditions"] = Table("Conditions", ["if", "then these hold"], conditions, on_page=False)
    gaps = {key: reason for key, reason in found.missing.items() if key[0] != "endemic_polynomial"}
    if gaps:
        reasons = [(listed(map(_dotted, keys)), reason) for reason, keys in by_reason(gaps).items()]
        tables["missing"] = Table("Without a formula", ["part", "reason"], reasons, on_page=False)


def _add_findings(job: Job, found: Derivation) -> None:
    result, values = job.result, found.values
    if formula := found.formulas.get(("R0",)):
        text = _text(formula.full) if formula.full else ""
        said = f"`{text}`, which comes to " if 0 < len(text) <= _LONGEST_SHOWN else ""
        result.findings.append(f"R0 is {said}{readable(values['R0',])} at the nominal values.")
    if critical := [
        f"{key[1]} = {readable(x)}" for key, x in values.items() if key[0] == "critical" and math.isfinite(x)
    ]:
        result.findings.append(f"With all else at its nominal value, R0 is 1 at any one of {listed(critical)}.")
    if endemic := [values[formula.key] for formula in found.part("endemic")]:
        exists = "exists" if all(map(math.isfinite, endemic)) else "does not exist"
        result.findings.append(f"The endemic state has a closed form. It {exists} at the nominal values.")
    elif coefficients := found.part("endemic_polynomial", "coefficients"):
        result.findings.append(f"An endemic state solves a polynomial of degree {len(coefficients) - 1}.")


def _add_warnings(job: Job, found: Derivation) -> None:
    result, scenario = job.result, job.study.scenario
    if found.part("disease_free"):
        job.note_steady_values()
    if found.part("R0"):
        result.warn(*checks.of_r0(replace(scenario, period=None), job.backend))
        if scenario.period:
            result.warn(
                "The formula for R0 ignores time.period. The periodic R0 has no formula: task=r0 gives its value."
            )
    if following := sorted(scenario.following):
        result.warn(f"The formulas take {listed(following)} as constant, though it follows a table.")
    for reason, keys in by_reason(found.missing).items():
        if "formulas.seconds" in reason:
            result.warn(f"{listed(map(_dotted, keys))}: left out, since {reason}.")
