"""The public names say what they take, as conf/ has it, and their examples run."""

import inspect
import re
import textwrap
import typing

import pytest

import ensemble
from ensemble.study import keys, schema

COMMANDS_OWN = {"out", "overwrite", "resume", "objective", "amend"}
PUBLIC = {name: getattr(ensemble, name) for name in ensemble.__all__ if not name.endswith("Error")}
PUBLIC |= {name: getattr(ensemble.Result, name) for name in ("figure", "table", "save", "to_arviz")}


def example(thing):
    return textwrap.dedent(re.search(r"Example:\n +```python\n(.*?) +```", inspect.getdoc(thing), re.DOTALL)[1])


def test_the_types_have_the_keys_of_conf():
    typed, declared = typing.get_type_hints(keys.AnyKeys), schema.all_keys()
    assert typed.keys() == declared.keys() - COMMANDS_OWN
    for key, kind in typed.items():
        if isinstance(declared[key], dict) and declared[key]:
            assert typing.get_type_hints(kind).keys() == declared[key].keys()


@pytest.mark.parametrize("task", schema.TASKS)
def test_a_task_offers_its_keys_and_explains_its_own(task):
    function, settings = getattr(ensemble, task), schema.completed({"task": task})
    assert inspect.signature(function).parameters.keys() - {"keys"} == settings.keys() - COMMANDS_OWN - {"task"}
    own = [
        word for key in schema.own_keys(task) for word in (key, *(settings[key] if type(settings[key]) is dict else ()))
    ]
    assert [word for word in own if f"`{word}" not in function.__doc__] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_each_argument_is_documented_and_there_is_an_example(name):
    thing = PUBLIC[name]
    assert name in example(thing) or inspect.isclass(thing)
    if inspect.isfunction(thing):
        code = thing.__code__
        arguments = set(code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]) - {"self"}
        assert arguments <= set(re.findall(r"(?m)^    (\w+): ", inspect.getdoc(thing)))


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs_and_its_result_loads_with_every_figure(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results, function = [], PUBLIC[name]
    if name in schema.TASKS:
        monkeypatch.setitem(
            vars(ensemble), name, lambda *a, **k: results.append(function(*a, **k, figures=False)) or results[0]
        )
    exec(example(function), {"ensemble": ensemble})
    for result in results:
        loaded = ensemble.load(result.save("saved"))
        assert [chart.caption for chart in loaded.charts.values()] == [
            chart.caption for chart in result.charts.values()
        ]
        assert all(loaded.figure(figure).axes for figure in result.charts)
        assert all(loaded.table(table).shape == result.table(table).shape for table in result.tables)
