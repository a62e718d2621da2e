"""SBML files for the tests, from a line of text for each reaction, rule or event."""

import re

import libsbml

SIR = {"S": 990, "I": 10, "R": 0}
RATES = {"beta": 0.3, "gamma": 0.1, "N": 1000}
INFECTION, RECOVERY = "infection: S + I -> 2 I; beta * S * I / N", "recovery: I -> R; gamma * I"
EVENT = [INFECTION, "at time > 5: beta = 0"]


def sbml(species=SIR, params=RATES, lines=(INFECTION, RECOVERY), sizes=None, edit=None, level=(3, 2)):
    """SBML from a shorthand. A species `$X` is a boundary one, `#X` an amount, and `X@c` lies in compartment c."""
    document = libsbml.SBMLDocument(*level)
    model = document.createModel()

    def made(element, formula=None, **attributes):
        for name, value in attributes.items():
            getattr(element, f"set{name}")(value)
        if formula:
            element.setMath(libsbml.parseL3FormulaWithModel(formula, model))
        return element

    for name, size in (sizes or {"cell": 1}).items():
        made(model.createCompartment(), Id=name, Size=size, Constant=False, SpatialDimensions=3)
    for label, value in species.items():
        marks, name, home = re.fullmatch(r"([$#]*)(\w+)@?(\w*)", label).groups()
        kinds = {"BoundaryCondition": "$" in marks, "HasOnlySubstanceUnits": "#" in marks, "Constant": False}
        made(model.createSpecies(), Id=name, Compartment=home or "cell", InitialConcentration=value, **kinds)
    for name, value in params.items():
        made(model.createParameter(), Id=name, Value=value, Constant=False)
    for line in lines:
        if found := re.fullmatch(r"(\w+): (.*)->(.*?); (.*?)(?:; (\w+) = (.*))?", line):
            reaction = made(model.createReaction(), Id=found[1], Reversible=False, Fast=False)
            for side, create in ((found[2], reaction.createReactant), (found[3], reaction.createProduct)):
                for count, name in re.findall(r"([\d.]*) ?([A-Z]\w*)", side):
                    made(create(), Species=name, Stoichiometry=float(count or 1), Constant=True)
            law = made(reaction.createKineticLaw(), found[4])
            if found[5]:
                made(law.createLocalParameter(), Id=found[5], Value=float(found[6]))
        elif found := re.fullmatch(r"at (.*): (.*)", line):
            event = made(model.createEvent(), UseValuesFromTriggerTime=True)
            made(event.createTrigger(), found[1], InitialValue=True, Persistent=True)
            for name, formula in (part.split(" = ") for part in found[2].split("; ")):
                made(event.createEventAssignment(), formula, Variable=name)
        else:
            name, sign, formula = line.split(" ", 2)
            create, key = {
                "=": (model.createInitialAssignment, "Symbol"),
                ":=": (model.createAssignmentRule, "Variable"),
                "'=": (model.createRateRule, "Variable"),
                "is": (model.createFunctionDefinition, "Id"),
            }[sign]
            made(create(), formula, **{key: name})
    if edit:
        edit(model)
    return libsbml.writeSBMLToString(document)
