"""The formulas of the theses, as task=formulas derives them, and the printed ones that it shows to be wrong."""

import numpy as np
import pytest
import sympy

import ensemble
from ensemble.analysis.formulas.text import expressions_of

pytestmark = pytest.mark.exhaustive

PRINTED_R0 = {
    "sir": "beta / gamma",
    "seitr": "gamma * beta * Lambda / ((delta + d - sigma) * (gamma + delta + d - sigma) * (u + d - sigma))",
    "sveihr": "beta * sigma * (eta + mu + epsilon * k) / ((k + eta + mu) * (sigma + mu) * (gamma + theta + xi + mu))",
    "siqs_screening": "(beta + (1 - theta_e) * (1 - theta_d) * alpha * gamma)"
    " / (c + d + theta_e * alpha + (1 - theta_e) * theta_d * alpha)",
}
OTHERS = ["seir", "svir", "seir_vaccination", "seir_vaccine_efficacy", "two_city_sir", "seitr_two_region"]


def expression(text):
    return expressions_of({"": text})[""]


@pytest.mark.parametrize("name", [*PRINTED_R0, *OTHERS])
def test_each_model(name, reference):
    found, expected = ensemble.formulas(name, formulas={"seconds": 600}).expressions, reference[name]
    values = {sympy.Symbol(key): sympy.Float(value) for key, value in expected["params"].items()}

    def numbers(part):
        return {key: float(x.xreplace(values)) for key, x in part.items() if x is not None}

    if name in PRINTED_R0:
        assert sympy.cancel(found["R0"] - expression(PRINTED_R0[name])) == 0
    assert float(found["R0"].xreplace(values)) == pytest.approx(expected["R0"])
    assert numbers(found["disease_free"]) == pytest.approx(expected["disease_free"])
    elasticities = numbers(found["elasticities"])
    shared = elasticities.keys() & expected["elasticities"].keys()
    # With two regions, most are too long for one expression, and only the LaTeX has them.
    assert len(shared) >= (5 if name == "seitr_two_region" else len(expected["elasticities"]) / 2)
    assert [elasticities[key] for key in shared] == pytest.approx(
        [expected["elasticities"][key] for key in shared], abs=1e-5
    )
    if found["endemic"]:
        assert numbers(found["endemic"]) == pytest.approx(expected["endemic"])
    else:
        assert name == "sir" or len(found["endemic_polynomial"]["coefficients"]) == 4
    if name == "sveihr":
        assert float(found["critical"]["beta"].xreplace(values)) == pytest.approx(0.3068, abs=5e-5)
    if name == "two_city_sir":
        check_the_misprints(found, values, expected)


def check_the_misprints(found, values, expected):
    """The printed disease-free point is not at rest, and the printed polynomial differs in its second digit."""
    printed = {"S1": "p1 * N1 / mu11", "S2": "p2 * N2 / mu21"} | dict.fromkeys(["I1", "I2", "R1", "R2"], "0")
    for state, at_rest in ((found["disease_free"], True), (expressions_of(printed), False)):
        rate = found["equations"]["S1"].xreplace({sympy.Symbol(key): value for key, value in state.items()})
        assert (sympy.cancel(rate) == 0) == at_rest
    product = [1]
    for factor in found["characteristic"]:
        product = np.convolve(product, [float(x.xreplace(values)) for x in factor["coefficients"]])
        assert all(test.xreplace(values) for test in factor["routh_hurwitz"])
    assert product == pytest.approx(expected["disease_free_polynomial"], rel=1e-6, abs=0)
    assert product[1] != pytest.approx(0.06245, abs=5e-4)
