"""The page, read back by a parser; and its equations, evaluated against the model that they describe."""

import itertools
import re
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ensemble
from ensemble import catalog
from ensemble.model import Flow
from ensemble.model.expressions.parser import parse
from ensemble.model.expressions.tree import evaluate
from ensemble.model.scenario import Scenario
from ensemble.model.structure import structure
from ensemble.report.equations import equations_of, matched_flows
from ensemble.report.markup import joined
from ensemble.report.model_section import describe
from ensemble.report.page import page
from ensemble.report.plots.style import render
from ensemble.report.result import Chart, Result, Table
from ensemble.report.typeset import Typesetter

SIXTEEN = str(Path(__file__).parents[2] / "experiments/models/wulansari.yaml")


class Read(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data.replace("\u202f", " ").replace("\xa0", " ")


def described(model):
    return joined(describe(Scenario.of(ensemble.load_model(model))))


def test_the_page_has_the_whole_study_and_needs_nothing_else(command):
    run = command("model=sir", "task=simulate", "interventions=[{param:beta,start:20,end:45,factor:0.4}]")
    versions = run.summary["versions"]
    read = Read((run.folder / "report.html").read_text("utf-8"))
    expected = ["Figure 1.", "Table 1.", "time_courses.csv", "dI/dt =β S I / N − γ I", "multiplied by 0.42045"]
    expected += [f"JAX {versions['jax']}", "Taylor's method", (run.folder / "study.yaml").read_text("utf-8")]
    for text in (*expected, *ensemble.load_model("sir").meanings.values()):
        assert text in read.text
    addresses = [value for name, value in read.attributes if name in ("src", "href")]
    assert {address[:15] for address in addresses if address[0] != "#"} == {"data:image/png;"}
    assert "svg" in read.tags and not {"script", "link"} & set(read.tags)


def test_an_output_that_a_finding_names_is_explained():
    result = Result({"task": "sobol", "versions": {"ensemble": "1"}}, findings=["NO depends on beta."])
    study = "outputs: {NO: max(I), other: final(R)}"
    assert "Here NO is max(I)." in Read(page(result, Scenario.of(ensemble.load_model("sir")), study, {})).text


def test_users_text_stays_text():
    text = "</pre></title><i x=\"'>&amp;"

    @ensemble.define_model(params={"k": 1}, states={"A": 1, "B": 0}, source=text, meanings={"k": text})
    def model(t, y, p):
        return {text: Flow("A", "B", p.k * y.A)}

    object.__setattr__(model, "name", text)
    chart = Chart(text, lambda figure: figure.set_size_inches(1, 1))
    tables = {"shown": Table(text, [text], [[text]]), text: Table(text, ["a"], [], main=False)}
    summary = {"task": "simulate", "model": text, "versions": {"ensemble": "1"}}
    result = Result(summary, [text], [text], [text], tables, {"chart": chart})
    read = Read(page(result, Scenario.of(model), f"task: x # {text}", {"chart": render(chart, ["png"])["png"]}))
    assert "i" not in read.tags and ("alt", text) in read.attributes
    assert read.text.count(text) == 16


@pytest.mark.parametrize("name", [*catalog.NAMES, SIXTEEN])
def test_the_printed_equations_are_the_models(name):
    dynamics = ensemble.load_model(name).dynamics
    names = ["t", *dynamics.states, *dynamics.params]
    values = dict(zip(names, np.random.default_rng(0).uniform(0.1, 0.9, len(names)), strict=True))
    with jax.enable_x64(True):
        expected = jax.jit(dynamics.derivatives)(values["t"], values, values)
    equations = equations_of(dynamics)
    for label, tree in equations.definitions.items():
        values[label] = evaluate(tree, values)
    for state in dynamics.states:
        assert evaluate(equations.derivative(state), values) == pytest.approx(float(expected[state]), abs=1e-12)


@pytest.mark.parametrize("name", [*catalog.NAMES, SIXTEEN])
def test_no_arrow_runs_through_a_state(name):
    svg = ElementTree.fromstring(re.search("<svg.*</svg>", described(name))[0])
    boxes = [[float(rect.get(key)) for key in ("x", "y", "width", "height")] for rect in svg.iter("rect")]
    assert len({(x, y) for x, y, *_ in boxes}) == len(ensemble.load_model(name).states)
    s = np.linspace(0, 1, 50)[:, None]
    for path, (x, y, width, height) in itertools.product(svg.iter("path"), boxes):
        start, control, end = np.array(re.findall(r"-?[\d.]+", path.get("d")), float).reshape(3, 2)
        points = (1 - s) ** 2 * start + 2 * s * (1 - s) * control + s**2 * end
        assert not ((points > (x, y)) & (points < (x + width, y + height))).all(axis=1).any()


@pytest.mark.parametrize("name", ["seiqr", "sveihr", "two_city_sir"])
def test_flows_are_found_again_from_their_equations(name):
    dynamics = ensemble.load_model(name).dynamics
    rules = {state: equations_of(dynamics).derivative(state) for state in dynamics.states}
    assert set(matched_flows(rules, dynamics.infected)) == set(structure(dynamics).flows.values())


def test_a_split_is_drawn_from_the_state_that_is_split():
    texts = {"E": "-k * E", "I": "p * k * E", "A": "(1 - p) * k * E"}
    rules = {state: parse(text, state, "EIAkp") for state, text in texts.items()}
    assert {flow[:2] for flow in matched_flows(rules, ())} == {("E", "I"), ("E", "A")}


FORMULAS = st.recursive(
    st.sampled_from(["a", "b", "c", "2", "(-3)"]),
    lambda inner: st.tuples(inner, st.sampled_from(["+", "-", "*", "/", "*-"]), inner).map(lambda p: f"({''.join(p)})"),
    max_leaves=8,
)


@given(FORMULAS)
def test_a_typeset_formula_keeps_its_value(text):
    values, tree = {"a": 1.37, "b": 0.59, "c": 2.83}, parse(text, "formula", "abc")
    printed = re.sub("<.*?>", "", Typesetter("abc")(tree)).replace("\u202f", "*")
    with np.errstate(all="ignore"):
        expected, found = evaluate(tree, values), evaluate(parse(printed, "printed", "abc"), values)
    assert found == pytest.approx(expected, nan_ok=True)


def test_names_that_would_look_alike_stay_as_typed():
    typeset = Typesetter(["mu1", "mu_1", "lambda_out", "Lambda"])
    assert [typeset.parts(n) for n in ("mu1", "lambda_out", "Lambda")] == [("mu1", ""), ("λ", "out"), ("Λ", "")]


def test_a_formula_that_doubles_with_each_line_stays_short():
    @ensemble.define_model(params={"k": 1}, states={"x": 1})
    def model(t, y, p):
        x = y.x
        for _ in range(200):
            x = jnp.sin(x) + p.k * x
        return [x]

    assert "w50" in (text := Read(described(model)).text) and len(text) < 10_000


def test_a_model_that_cannot_be_traced_keeps_its_diagram():
    @ensemble.define_model(params={"k": 1}, states={"A": 1, "B": 0})
    def model(t, y, p):
        return {"decay": Flow("A", "B", jax.scipy.special.erf(p.k) * y.A)}

    read = Read(described(model))
    assert "not printed, since it uses the JAX primitive erf" in read.text and "svg" in read.tags


def test_a_huge_model_is_cut_short():
    flows = {f"step{i}": {"from": f"x{i}", "to": f"x{i + 1}", "rate": f"x{i}"} for i in range(129)}
    text = Read(described({"states": {f"x{i}": 1 for i in range(130)}, "flows": flows})).text
    assert "too large for a legible" in text and "more than 60 states" in text and "first 120 of 130" in text


def test_strata_show_the_plain_model(command):
    run = command("model=sir", "strata={groups:{young:800,old:200}}", "figures=false")
    assert run.status == 0, run.stderr
    text = Read((run.folder / "report.html").read_text("utf-8")).text
    assert "2 groups: young, old" in text and "dR/dt =γ I" in text and "I_old" in text
