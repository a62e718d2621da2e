"""Pieces that several built-in models share."""

from ensemble.arrays import Numeric
from ensemble.model import Flow
from ensemble.model.dynamics import Values


def spreads(share: float, *names: str) -> dict[str, dict[str, float]]:
    """Uniform uncertainty of `share` either side of each nominal value."""
    return {name: {"spread": share} for name in names}


def deaths(rate: Numeric, y: Values, *states: str) -> dict[str, Flow]:
    """The flows `death_S` and so on, at one rate a head."""
    return {f"death_{state}": Flow(state, None, rate * y[state]) for state in states}


def ratio(part: Numeric, whole: Numeric) -> Numeric:
    """`part / whole`, where an empty population gives 0 with a finite gradient: its part is empty too."""
    return part / (whole + (whole == 0))


def by_place(name: str, meaning: str, places: str = "12") -> dict[str, str]:
    """The meanings of a parameter that each city, region or route has. `#` stands for its number."""
    return {name.replace("#", place): meaning.replace("#", place) for place in places}
