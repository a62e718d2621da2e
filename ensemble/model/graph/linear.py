"""Sparse linear systems as straight-line arithmetic, which all the lanes of a vector can follow together."""

from collections.abc import Iterable, Mapping, Sequence

from ensemble.model.graph.nodes import Scalar, apply, dot

Place = tuple[int, int]


class Elimination:
    """Gaussian elimination for the matrices that are zero outside `pattern` and the diagonal.

    The pivots are the diagonal, in Markowitz's order, which keeps the factors sparse. No row is exchanged, so it suits
    matrices whose diagonal dominates.
    """

    def __init__(self, size: int, pattern: Iterable[Place]) -> None:
        rows: dict[int, set[int]] = {index: set() for index in range(size)}
        columns: dict[int, set[int]] = {index: set() for index in range(size)}

        def add(places: Iterable[Place]) -> None:
            for i, j in places:
                if i != j:
                    rows[i].add(j)
                    columns[j].add(i)

        add(pattern)
        self.pivots: list[tuple[int, list[int], list[int]]] = []  # each with the rows below it and the columns beyond
        while rows:
            k = min(rows, key=lambda index: len(rows[index]) * len(columns[index]))
            below, beyond = sorted(columns.pop(k)), sorted(rows.pop(k))
            for i in below:
                rows[i].discard(k)
            for j in beyond:
                columns[j].discard(k)
            add((i, j) for i in below for j in beyond)
            self.pivots.append((k, below, beyond))
        self.places = [
            place
            for k, below, beyond in self.pivots
            for place in ((k, k), *((i, k) for i in below), *((k, j) for j in beyond))
        ]

    @property
    def operations(self) -> int:
        """Those of `factor`."""
        return sum((len(below) + 1) * (len(beyond) + 1) for _, below, beyond in self.pivots)

    def factor(self, matrix: Mapping[Place, Scalar]) -> list[Scalar]:
        """A number for each of `places`: the pivots' reciprocals, and the negatives of the rest of L and U."""
        entries = {place: matrix.get(place, 0.0) for place in self.places}
        for k, below, beyond in self.pivots:
            entries[k, k] = apply("div", 1.0, entries[k, k])
            for i in below:
                entries[i, k] = apply("neg", apply("mul", entries[i, k], entries[k, k]))
                for j in beyond:
                    entries[i, j] = apply("mul_add", entries[i, k], entries[k, j], entries[i, j])
            for j in beyond:
                entries[k, j] = apply("neg", entries[k, j])
        return list(entries.values())

    def solve(self, factors: Sequence[Scalar], right: Sequence[Scalar]) -> list[Scalar]:
        entries, x = dict(zip(self.places, factors, strict=True)), list(right)
        for k, below, _ in self.pivots:
            for i in below:
                x[i] = apply("mul_add", entries[i, k], x[k], x[i])
        for k, _, beyond in reversed(self.pivots):
            x[k] = apply("mul", dot(((entries[k, j], x[j]) for j in beyond), x[k]), entries[k, k])
        return x
