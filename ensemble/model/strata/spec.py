"""The study key `strata`: groups, their sizes and their matrices, read and checked."""

import numbers
import os
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ensemble.arrays import Raw
from ensemble.errors import InputError, listed, shortened
from ensemble.files import fields
from ensemble.files.tables.matrix import Matrix, read_matrix
from ensemble.model.expressions.parser import check_name, constant
from ensemble.model.model import Model

KEYS = ("groups", "contacts", "normalise", "infectiousness", "blocks", "travel", "travellers", "relative")
MAX_GROUPS, MAX_BLOCKS = 500, 50
_BOUNDS = {"<": "under{}", "<=": "upto{}", "≤": "upto{}", ">": "over{}", ">=": "{}plus", "≥": "{}plus"}
_IMBALANCE = 0.1  # two totals that should be equal may differ by this share, as those of a survey do


@dataclass(frozen=True, eq=False)
class Strata:
    sizes: dict[str, float]
    contacts: np.ndarray | None  # [i, j]: the contacts that one member of i has with members of j
    infectiousness: tuple[str, ...]  # the parameters that a contact takes from the infected person's group
    blocks: dict[str, np.ndarray]  # by parameter: 1 for the contacts that it multiplies, and 0 for the rest
    travel: np.ndarray | None  # [i, j]: the rate at which one member of i moves to j
    travellers: tuple[str, ...]
    relative: dict[str, dict[str, float]]  # by parameter and group
    notes: tuple[str, ...]

    @classmethod
    def read(cls, content: Raw, model: Model, defined: Collection[str] = ()) -> "Strata":
        spec = fields.mapping(content, "strata", KEYS, required=["groups"])
        for option in ("normalise", "infectiousness", "blocks", "travellers"):
            matrix = "travel" if option == "travellers" else "contacts"
            if spec.get(option) is not None and spec.get(matrix) is None:
                raise InputError(f"strata.{option}: has no meaning without strata.{matrix}. Give that too.")
        sizes = _sizes(spec["groups"])
        groups, notes = list(sizes), list[str]()
        contacts, travel = (
            None if spec.get(key) is None else _matrix(spec[key], f"strata.{key}", groups, notes)
            for key in ("contacts", "travel")
        )
        if contacts is not None:
            notes += _doubts_of_contacts(contacts, sizes)
            if fields.flag(spec.get("normalise") or False, "strata.normalise"):
                contacts = _normalised(contacts)
        if travel is not None:
            notes += _doubts_of_travel(travel, sizes)
            travel = travel - np.diag(travel.diagonal())
        chosen = model.states if spec.get("travellers") is None else fields.sequence(spec["travellers"], "travellers")
        travellers = dict.fromkeys(fields.choice(state, "strata.travellers", model.states, "state") for state in chosen)
        params = [*model.params, *defined]
        relative = {
            name: _by_group(factors, f"strata.relative.{name}", groups)
            for name, factors in fields.mapping(spec.get("relative"), "strata.relative", params).items()
        }
        key = "strata.infectiousness"
        infectiousness = tuple(
            fields.choice(name, key, model.params, "parameter")
            for name in fields.sequence(spec.get("infectiousness"), key)
        )
        if len(given := fields.mapping(spec.get("blocks"), "strata.blocks")) > MAX_BLOCKS:
            raise InputError(f"strata.blocks: more than the limit of {MAX_BLOCKS}. Merge some.")
        blocks = {
            check_name(name, "strata.blocks"): _block(sides, f"strata.blocks.{name}", groups)
            for name, sides in given.items()
        }
        return cls(sizes, contacts, infectiousness, blocks, travel, tuple(travellers), relative, tuple(notes))


def _suffix(label: object) -> str:
    """A label as it ends a name: `0-4` gives `I_0_4`, and `75+` gives `I_75plus`."""
    return re.sub(r"\W+", "_", str(label).replace("+", "plus")).strip("_")


def _spelt_out(label: object) -> str:
    """For labels that differ only by a sign: `<65` gives `I_under65`, and `≥65` gives `I_65plus`."""
    bound = re.fullmatch(r"\s*([<>]=?|[≤≥])\s*(.+)", str(label))
    return _suffix(_BOUNDS[bound[1]].format(bound[2]) if bound else label)


def _group(label: object, groups: Collection[str]) -> str:
    """The group that a matrix's label, or another key, means."""
    return _spelt_out(label) if _spelt_out(label).casefold() in map(str.casefold, groups) else _suffix(label)


def _amount(value: Raw, key: str) -> float:
    return fields.number(constant(value, key) if isinstance(value, str) else value, key, low=0)


def _sizes(content: Raw) -> dict[str, float]:
    key = "strata.groups"
    if isinstance(content, numbers.Real):
        content = range(1, fields.whole(content, key, 1, MAX_GROUPS) + 1)
    labels = list(content) if isinstance(content, Mapping) else fields.sequence(content, key)
    if not 1 <= len(labels) <= MAX_GROUPS:
        raise InputError(f"{key}: give from 1 to {MAX_GROUPS} groups, not {len(labels):,}.")
    sizes: dict[str, float] = {}
    uses = Counter(map(_suffix, labels))
    for label in labels:
        name = _suffix(label) if uses[_suffix(label)] == 1 else _spelt_out(label)
        if not isinstance(label, str | int) or not name or name in sizes:
            raise InputError(
                f"{key}: {shortened(label)} is not a name, or repeats one. Write {{child: 800, adult: 200}}."
            )
        sizes[name] = _amount(content[label], f"{key}.{label}") if isinstance(content, Mapping) else 1 / len(labels)
    if not any(sizes.values()):
        raise InputError(f"{key}: every group is empty. Give one a size above 0.")
    return sizes


def _by_group(content: Raw, key: str, groups: list[str]) -> dict[str, float]:
    if content is None or isinstance(content, Mapping):
        given = {fields.choice(_group(label, groups), key, groups, "group"): x for label, x in (content or {}).items()}
    elif len(values := fields.sequence(content, key)) == len(groups):
        given = dict(zip(groups, values, strict=True))
    else:
        raise InputError(f"{key}: give `group: factor` pairs, or a factor for each of {listed(groups)}.")
    return {group: _amount(given.get(group, 1), f"{key}.{group}") for group in groups}


def _block(content: Raw, key: str, groups: list[str]) -> np.ndarray:
    """The contacts among a list of groups, or between two lists. They are mutual, so both directions count."""
    sides = fields.sequence(content, key)
    if not any(isinstance(side, list | tuple) for side in sides):
        sides = [sides, sides]
    if len(sides) != 2 or not all(isinstance(side, list | tuple) and side for side in sides):
        raise InputError(f"{key}: list the groups that meet, as [{groups[0]}], or two lists for contacts between them.")
    one, other = (
        np.isin(groups, [fields.choice(_group(label, groups), key, groups, "group") for label in side])
        for side in sides
    )
    return (np.outer(one, other) | np.outer(other, one)).astype(float)


def _matrix(content: Raw, key: str, groups: list[str], notes: list[str]) -> np.ndarray:
    """The entries in the order of `groups`. What is doubtful is added to `notes`."""
    size = len(groups)
    matrix = read_matrix(content, key) if isinstance(content, str | os.PathLike | Mapping) else _inline(content, key)
    if (found := len(matrix.values)) != size:
        raise InputError(
            f"{key}: is {found} by {found}, but there are {size} groups. Give a row and a column for each."
        )
    notes += matrix.warnings
    rows = _order(matrix.row_labels or matrix.column_labels, key, groups, notes)
    columns = rows if matrix.column_labels is None else _order(matrix.column_labels, key, groups, [])
    if rows != columns and not any(_group(label, groups) in groups for label in matrix.column_labels or ()):
        columns = rows  # headers such as V1, V2 say nothing of the order
    values = matrix.values[np.ix_(rows, columns)]
    for i, j in np.argwhere(values < 0):
        raise InputError(f"{key}: the entry in row {groups[i]}, column {groups[j]} is negative. Make it 0 or more.")
    return values


def _inline(content: Raw, key: str) -> Matrix:
    rows = [fields.sequence(row, key) for row in fields.sequence(content, key)]
    for number, row in enumerate(rows, 1):
        if len(row) != len(rows):
            raise InputError(f"{key}: row {number} of {len(rows)} has length {len(row)}. Give a square matrix.")
    entries = [
        [_amount(x, f"{key}, row {i}, entry {j}") for j, x in enumerate(row, 1)] for i, row in enumerate(rows, 1)
    ]
    return Matrix(np.array(entries))


def _order(labels: tuple[str, ...] | None, key: str, groups: list[str], notes: list[str]) -> list[int]:
    found, wanted = ([_group(name, groups).casefold() for name in names] for names in (labels or (), groups))
    if sorted(found) == sorted(set(wanted)):
        return [found.index(name) for name in wanted]
    if set(found) & set(wanted):
        raise InputError(
            f"{key}: its labels ({listed(labels or ())}) are not the groups ({listed(groups)}). Rename them."
        )
    if labels:
        notes.append(f"The labels of {key} ({listed(labels, 4)}) are taken to mean {listed(groups, 4)}, in that order.")
    return list(range(len(groups)))


def _normalised(contacts: np.ndarray) -> np.ndarray:
    if (radius := np.abs(np.linalg.eigvals(contacts)).max()) == 0:
        raise InputError("strata.normalise: the largest eigenvalue of the contacts is 0. Leave `normalise` out.")
    return contacts / radius


def _imbalance(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.abs(one - other) / np.maximum(np.maximum(one, other), 1e-300)


def _doubts_of_contacts(contacts: np.ndarray, sizes: dict[str, float]) -> Iterator[str]:
    groups, people = list(sizes), np.array(list(sizes.values()))[:, None]
    gaps, transposed = (
        _imbalance(people * c, (people * c).T) * (people * people.T > 0) for c in (contacts, contacts.T)
    )
    if gaps.max() > _IMBALANCE:
        i, j = np.unravel_index(gaps.argmax(), gaps.shape)
        totals = people * contacts
        hint = " Its transpose fits the sizes better." if transposed.sum() < 0.5 * gaps.sum() else ""
        yield (
            f"strata.contacts is not reciprocal: size times contacts is {totals[i, j]:.4g} from {groups[i]} to "
            f"{groups[j]}, but {totals[j, i]:.4g} back. A row holds the contacts of one member of its group.{hint}"
        )


def _doubts_of_travel(travel: np.ndarray, sizes: dict[str, float]) -> Iterator[str]:
    if travel.diagonal().any():
        yield "The diagonal of strata.travel is ignored: its entries are rates of moving to another group."
    moves = np.array(list(sizes.values()))[:, None] * (travel - np.diag(travel.diagonal()))
    if drifting := list(np.array(list(sizes))[_imbalance(moves.sum(0), moves.sum(1)) > _IMBALANCE]):
        yield (
            f"Arrivals and departures in strata.travel do not balance for {listed(drifting, 4)}, so their populations "
            "drift from their sizes, while births and a constant population in the model's rates keep to the sizes."
        )
