"""Everything that `model:` takes."""

import dataclasses
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from ensemble import catalog
from ensemble.arrays import Raw
from ensemble.errors import InputError, listed, shortened, unknown
from ensemble.files import fields
from ensemble.files.yaml_file import read_yaml
from ensemble.model import Flow, Model
from ensemble.model.expressions.doubts import doubts_in, read_tokens, texts_in, unused_twins
from ensemble.model.expressions.tree import names
from ensemble.model.from_python import model_from_python
from ensemble.model.from_yaml import Formulas, model_from_mapping, with_new_infections
from ensemble.model.sbml.reactions import with_infections_marked
from ensemble.model.strata.study import Usage
from ensemble.study import schema

ModelSpec = Model | str | os.PathLike[str] | Mapping[str, Raw]

_WORDS = (r"\w+", r"[^\W\d]\w*", r"[^\W\d⁰¹²³⁴-⁹][^\W⁰¹²³⁴-⁹]*")  # `2N²` may hold `N²` or `N`
_OF_A_WINDOW = ("factor", "value", "start", "end", "every")
_EXPRESSIONS = ("params", "initial", "define", "new_infections", "interventions", "outputs")


def load_model(model: ModelSpec) -> Model:
    """A model from a built-in name, `model.yaml`, `model.xml` (SBML), `model.py:NAME`, or a mapping like the YAML."""
    if isinstance(model, Model):
        return model
    if isinstance(model, Mapping):
        return model_from_mapping(model)
    if model is None:
        raise InputError(f"model: none is given. Add model=NAME ({listed(catalog.NAMES)}) or model=FILE; see --help.")
    if not isinstance(model, str | os.PathLike):
        remedy = "Put @ensemble.define_model(...) above it." if callable(model) else "Give a name or a file."
        raise InputError(f"model: {shortened(model)} is not a model. {remedy}")
    text = os.fspath(model)
    if text in catalog.NAMES:
        return catalog.built_in(text)
    if python := re.fullmatch(r"(.*\.py)(?::(\w+))?", text):
        from ensemble.solve.backends.devices import on_cpu

        with on_cpu():  # the file's own jnp constants start JAX, perhaps on a GPU that will not work
            return _with_files_beside(model_from_python(Path(python[1]), python[2] or ""), Path(python[1]))
    path = Path(text)
    if path.suffix.lower() in (".yaml", ".yml"):
        content = read_yaml(path)
        try:
            return _with_files_beside(model_from_mapping(content, path.stem), path)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    if path.suffix.lower() in (".xml", ".sbml"):
        from ensemble.model.sbml.reader import model_from_sbml

        return model_from_sbml(path)
    raise InputError(f"{unknown('model', 'model', text, catalog.NAMES)} A file must end in .yaml, .xml or .py.")


def _with_files_beside(model: Model, path: Path) -> Model:
    """The files of its `inputs` are named from the model's own folder."""
    if not model.inputs:
        return model
    return dataclasses.replace(model, **schema.with_absolute_paths({"inputs": model.inputs}, path.parent))


def study_model(settings: Mapping[str, Raw]) -> Model:
    """The study's model, with its `infected`, `new_infections` and `strata` applied."""
    model = load_model(settings["model"])
    if settings["infected"] is not None:
        model = dataclasses.replace(model, infected=fields.sequence(settings["infected"], "infected"))
    if settings["new_infections"]:
        model = with_new_infections(model, settings["new_infections"])
    elif settings["infected"] is not None:
        model = with_infections_marked(model)
    if doubts := list(_doubts_of_names(settings, model)):
        model = dataclasses.replace(model, notes=(*model.notes, *doubts))
    if settings["strata"] is not None:
        from ensemble.model.strata.stratify import stratify

        model = stratify(model, settings["strata"], _usage(settings, model))
    return model


def regrouped(model: Model, settings: Mapping[str, Raw]) -> Model:
    """The model with strata again, for a scenario's `settings`. What differed by group still does."""
    unamended = {"amend": {"uncertain": {}}, "members": [*model.members.values()]}
    return study_model({**settings, **unamended})


def _doubts_of_names(settings: Mapping[str, Raw], model: Model) -> Iterator[str]:
    """What is doubtful in the study's own expressions, and parameters that only a second spelling leaves unused."""
    known = dict.fromkeys(["t", *model.params, *model.states, *model.let, *_new_names(settings, model)])
    if isinstance(function := model.function, Formulas):
        known |= dict.fromkeys(name for name, _ in function.terms)
    sections = {key: settings.get(key) for key in _EXPRESSIONS}
    yield from doubts_in(sections, known | dict.fromkeys(fields.mapping(settings["outputs"], "outputs")))
    if type(function) is not Formulas:  # a Python function's names are checked as it runs, and SBML's by its exporter
        return
    trees = [term.rate if isinstance(term, Flow) else term for _, term in (*function.terms, *function.let)]
    used = {name for tree in trees for name in names(tree)}
    for _, text in texts_in([sections, settings["amend"], model.params, model.states, model.outputs, model.region], ""):
        used |= {token.text for token in read_tokens(text, known)}
    yield from unused_twins(
        [name for name in model.params if name not in used], sorted(used & {*model.params, *model.let})
    )


def _new_names(settings: Mapping[str, Raw], model: Model) -> dict[str, Raw]:
    """The parameters that the study adds, with their formulas. One that follows a table has none."""
    tables = fields.mapping(settings.get("inputs"), "inputs").keys() - {*model.params, "contacts", "travel"}
    strata = settings["strata"] if isinstance(settings["strata"], Mapping) else {}
    added = sorted(tables - fields.mapping(strata.get("blocks"), "strata.blocks").keys())
    return dict.fromkeys(added, 1.0) | fields.mapping(settings["define"], "define")


def _usage(settings: Mapping[str, Raw], model: Model) -> Usage:
    def values(keys: Mapping[str, Raw], place: str = "") -> dict[str, Raw]:
        pairs = (pair for key in ("params", "initial") for pair in fields.mapping(keys.get(key), place + key).items())
        return {name: value for name, value in pairs if value is not None}

    scenarios = {
        f"scenarios.{name}.": fields.mapping(changes, f"scenarios.{name}")
        for name, changes in fields.mapping(settings.get("scenarios"), "scenarios").items()
    }
    uncertain = fields.mapping(model.uncertain if settings["uncertain"] is None else settings["uncertain"], "uncertain")
    uncertain = uncertain | fields.mapping(settings["amend"]["uncertain"], "uncertain")
    own = values(settings)
    assigning = [own, uncertain, fields.mapping(settings.get("sweep"), "sweep")]
    assigning += [values(changes, place) for place, changes in scenarios.items()]
    assigned = [name for entries in assigning for name, entry in entries.items() if entry is not None]
    entries = [e for e in fields.sequence(settings["interventions"], "interventions") if isinstance(e, Mapping)]
    changes = [(str(e["param"]), e.get(key)) for e in entries if "param" in e for key in _OF_A_WINDOW]
    for name, table in {**model.inputs, **fields.mapping(settings.get("inputs"), "inputs")}.items():
        column = table.get("values") if isinstance(table, Mapping) else None
        changes += [(name, value) for value in (column if isinstance(column, list | tuple) else [None])]
    moved = _words([entry for entry in entries if "move" in entry])
    return Usage(mentioned(settings, "strata"), assigned, _new_names(settings, model), own, changes, moved)


def mentioned(settings: Mapping[str, Raw], *but: str) -> set[str]:
    """The names that a study's keys may refer to, apart from those in the keys `but`."""
    return _words([value for key, value in settings.items() if key not in ("model", "out", *but)])


def _words(value: Raw) -> set[str]:
    """Whatever could be a name, in keys and in texts."""
    if isinstance(value, Mapping):
        value = [*value, *value.values()]
    if isinstance(value, list | tuple):
        return set().union(*map(_words, value))
    return {word for pattern in _WORDS for word in re.findall(pattern, value)} if isinstance(value, str) else set()
