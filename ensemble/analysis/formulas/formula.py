"""What the algebra takes and gives. These are plain values: they pass between processes, and need no SymPy."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ensemble.model.expressions.tree import Expression

# Marks that no name in a model can hold. `S°` is S without disease, `S*` is S at the endemic state.
DISEASE_FREE, ENDEMIC, INITIAL = "°", "*", "(0)"
R0 = "R₀"
ELASTICITY = "Υ[{}, {}]"  # of a quantity, in a parameter

PARTS = (
    "equations",
    "jacobian",
    "disease_free",
    "F",
    "V",
    "next_generation",
    "R0",
    "elasticities",
    "critical",
    "characteristic",
    "endemic_polynomial",
    "endemic",
)
BY_PARAMETER = ("elasticities", "critical")  # the parts in which each formula stands alone

Key = tuple[str | int, ...]
Ties = dict[str, Expression]  # the values that are not free, such as a birth rate that must equal the death rate


@dataclass(frozen=True)
class Problem:
    """A model as expressions of its states, its parameters, `t`, and initial values such as `S(0)`."""

    rates: Mapping[str, Expression]
    infected: tuple[str, ...]
    new_infections: Mapping[str, Expression]  # empty if the model has no R0
    cured: Mapping[str, Expression]  # the start from which the disease-free state is reached
    params: tuple[str, ...]
    derived: Mapping[str, Expression]  # the parameters and initial values that follow from others, in order
    nominal: Mapping[str, float]


@dataclass(frozen=True)
class Formula:
    """`key` is its place in the summary, such as `("F", 0, 1)`.

    `full` is in the model's own names, and None if that is too long to read back. `short` is the same as an author
    would write it: it may use the `names` of other quantities, each of which comes after those that it uses.
    """

    key: Key
    full: Expression | None
    short: Expression
    names: Mapping[str, Expression] = field(default_factory=dict)
    conditions: tuple[Expression, ...] = ()  # comparisons, under which it holds


@dataclass(frozen=True)
class Missing:
    key: Key
    reason: str


@dataclass
class Derivation:
    """Each formula here has passed its check. The keys of `missing` name a whole part, or one state or parameter."""

    formulas: dict[Key, Formula] = field(default_factory=dict)
    values: dict[Key, float] = field(default_factory=dict)  # at the nominal values; NaN if it does not apply there
    missing: dict[Key, str] = field(default_factory=dict)

    def part(self, *start: str | int) -> list[Formula]:
        return [formula for key, formula in self.formulas.items() if key[: len(start)] == start]
