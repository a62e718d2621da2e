"""What the SBML reader refuses, and how it names the cause."""

import libsbml
import pytest

import ensemble
from ensemble.errors import InputError
from ensemble.model.sbml import document as sbml_file
from tests.model.sbml.shorthand import EVENT, INFECTION, sbml


def formula(text):
    return libsbml.parseL3Formula(text)


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"edit": lambda m: m.createAlgebraicRule().setMath(formula("N - S"))}, "algebraic rule"),
        ({"edit": lambda m: m.createConstraint().setMath(formula("S > 0"))}, "constraint"),
        ({"edit": lambda m: m.setConversionFactor("N")}, "conversionFactor"),
        ({"edit": lambda m: m.getReaction(0).setFast(True), "level": (3, 1)}, "`infection`.*fast reaction"),
        ({"edit": lambda m: m.getReaction(0).unsetKineticLaw()}, "`infection`.*kinetic law: has no formula"),
        ({"edit": lambda m: m.getParameter("N").unsetValue()}, "`N`.*has no value"),
        ({"edit": lambda m: m.getReaction(0).getProduct(0).setId("n"), "lines": [INFECTION, "n = 2"]}, "stoichiometry"),
        ({"edit": lambda m: m.getEvent(0).createDelay().setMath(formula("2")), "lines": EVENT}, "delay other than 0"),
        ({"edit": lambda m: m.getEvent(0).createPriority().setMath(formula("2")), "lines": EVENT}, "priority"),
        ({"lines": ["at I == 100: beta = 0"]}, "`I == 100`, which asks a changing value for equality"),
        ({"lines": ["at time == 3 && I > 9: beta = 0"]}, "`t == 3`, which asks"),
        ({"lines": ["at I > 20: beta = 0", "at I > 20: gamma = beta"]}, "when I > 20, and their order"),
        ({"lines": [*EVENT, "at time >= 5: gamma = beta"]}, "order would matter to beta"),
        ({"lines": ["S '= delay(S, 2)"]}, "`delay`"),
        ({"lines": ["S '= rateOf(I)"]}, "`rateOf`"),
        ({"lines": ["S '= factorial(I)"]}, "`factorial`"),
        ({"lines": ["S '= bta"]}, "unknown id `bta`. Did you mean `beta`"),
        ({"lines": [INFECTION, "cell := 1 + time"]}, "`cell`.*changes the size"),
        ({"lines": [INFECTION, "S '= 1"]}, "a rule also sets `S`"),
        ({"lines": ["beta := gamma", "gamma := beta"]}, "cycle"),
        ({"lines": ["f is lambda(x, f(x))", "S '= f(S)"]}, "call itself"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(saved, keys, named):
    with pytest.raises(InputError, match=f"model.xml: .*{named}"):
        ensemble.load_model(saved(sbml(**keys)))


def test_functions_cannot_expand_without_bound(saved, monkeypatch):
    monkeypatch.setattr("ensemble.model.sbml.mathml.MAX_TERMS", 5000)
    doubling = [f"f{i + 1} is lambda(x, f{i}(x) + f{i}(x))" for i in range(30)]
    with pytest.raises(InputError, match="limit of 5,000 terms"):
        ensemble.load_model(saved(sbml(lines=["f0 is lambda(x, x)", *doubling, "S '= f30(S)"])))


COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("<sbml ", '<!DOCTYPE sbml [<!ENTITY x SYSTEM "beside.txt">]><sbml ', "DOCTYPE"),
        ("<sbml ", f"<sbml {COMP} ", "package `comp`"),
        ("<model>", "<model>" + "<notes>" * 200, "nests deeper"),
        ("<ci> gamma </ci>", "<ci> gamma </ci>" * 2001, "2,000 operands"),
        ("<model>", "<model>" + " " * sbml_file.MAX_BYTES, "limit of 16 MB"),
        ("</sbml>", "", "not well-formed XML"),
        ("<sbml ", "<html ", "not SBML"),
        ('value="0.3"', 'value="0,3"', r"line \d+: not valid SBML"),
        ("<listOfParameters>", "<listOfThings/><listOfParameters>", "listOfThings"),
    ],
    ids=lambda value: value[:20],
)
def test_a_faulty_file_is_refused(saved, old, new, named):
    with pytest.raises(InputError, match=named):
        ensemble.load_model(saved(sbml().replace(old, new)))
