"""Where each state of a flow diagram goes: a column for its stage of the disease, and a row that keeps arrows clear."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

Link = tuple[str, str]
Cells = dict[str, tuple[int, int]]  # column and row

_MOST_TRIALS = 1500


def arrange(states: Sequence[str], links: Mapping[Link, bool]) -> Cells:
    """`links` says of each whether it is an infection. The rows improve by swaps until none helps."""
    columns = _columns(states, links)
    cells = {
        state: (columns[state], sum(columns[other] == columns[state] for other in states[:index]))
        for index, state in enumerate(states)
    }
    pairs = sorted({(min(link), max(link)) for link in links})
    rows = 2 + max(row for _, row in cells.values())
    cost, trials = _cost(cells, pairs), 0
    while trials < _MOST_TRIALS:
        options = [(_cost(option, pairs), option) for option in itertools.islice(_swaps(cells, rows), _MOST_TRIALS)]
        trials += len(options)
        lowest, best = min(options, key=lambda option: option[0])
        if lowest >= cost - 1e-9:
            break
        cost, cells = lowest, best
    used = sorted({row for _, row in cells.values()})
    return {state: (column, used.index(row)) for state, (column, row) in cells.items()}


def _columns(states: Sequence[str], links: Mapping[Link, bool]) -> dict[str, int]:
    """The longest way to each state. States that swap people, as by travel, are at one stage, unless by infection."""
    onward = [link for link, infects in links.items() if infects or link[::-1] not in links]
    susceptible = [source for (source, _), infects in links.items() if infects]
    # Arrows back to the susceptible, as in waning or recovery without immunity, are no progress.
    onward = [(a, b) for a, b in onward if b not in susceptible or a in susceptible]
    finished: list[str] = []
    seen: set[str] = set()

    def visit(state: str) -> None:
        if state not in seen:
            seen.add(state)
            for source, target in onward:
                if source == state:
                    visit(target)
            finished.append(state)

    for state in (*susceptible, *states):
        visit(state)
    columns: dict[str, int] = {}
    for state in reversed(finished):  # so a link that closes a loop counts for nothing
        columns[state] = max((columns[a] + 1 for a, b in onward if b == state and a in columns), default=0)
    for state in states:
        if not any(state in link for link in onward):
            columns[state] = next((columns[a] for a, b in links if b == state), 0)
    return columns


def _swaps(cells: Cells, rows: int) -> Iterator[Cells]:
    """Two rows exchanged: in every column, in one, or in all from one on."""
    width = 1 + max(column for column, _ in cells.values())
    spans = [range(first, width) for first in range(width)] + [range(only, only + 1) for only in range(width - 1)]
    for span, (a, b) in itertools.product(spans, itertools.combinations(range(rows), 2)):
        swap = {a: b, b: a}
        yield {state: (x, swap.get(y, y) if x in span else y) for state, (x, y) in cells.items()}


def _cost(cells: Cells, pairs: list[Link]) -> float:
    """Short, level arrows are best. One that a state stands in the way of must bend, best around the outside."""
    taken = set(cells.values())
    edges = min(y for _, y in taken), max(y for _, y in taken)
    cost = sum(1e-4 * y * (len(cells) - index) for index, (_, y) in enumerate(cells.values()))  # ties: as declared
    for source, target in pairs:
        (x, y), (right, down) = cells[source], cells[target]
        across, drop = right - x, down - y
        steps = math.gcd(across, drop)
        blocked = any((x + across // steps * i, y + drop // steps * i) in taken for i in range(1, steps))
        cost += abs(drop) + (0 if not blocked else 0.9 if not drop and y in edges else 2.5)
    return cost
