"""formulas.tex: a sheet as a document that needs only amsmath, and whose every formula fits its line."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from ensemble.analysis.formulas.formula import INITIAL
from ensemble.model.expressions.tree import Call, Expression, Name, Number, names, rewrite, walk
from ensemble.report.formulas.notation import flattened
from ensemble.report.formulas.sheet import TITLES, Block, Line, Matrix, Sheet
from ensemble.report.formulas.tex_math import Setter, Tex, joined, text

_PAGE, _SIDE = 470.0, 380.0  # in points: the text's width, and that of a right-hand side
_MOST_COLUMNS = 10  # amsmath's limit
_PREAMBLE = r"""\documentclass[a4paper]{article}
\usepackage[margin=2cm]{geometry}
\usepackage{amsmath}
\allowdisplaybreaks
\setlength{\parindent}{0pt}
\begin{document}
"""


def document(sheet: Sheet) -> str:
    writer = _Writer(sheet)
    parts = [rf"\section*{{Formulas of the model {text(sheet.model.name)}}}"]
    for title, blocks in sheet.sections.items():
        is_first = title == TITLES["equations"]
        parts += [
            f"\n\\subsection*{{{title}}}",
            *(code for block in blocks for code in writer.block(block, not is_first)),
        ]
        if is_first and writer.sums:
            lines = [Line(name, writer.abbreviated(total, itself=False)) for total, name in writer.sums.items()]
            parts += ["Below, these sums have names.", *writer.block(lines, False)]
    return _PREAMBLE + "\n".join(parts) + "\n\\end{document}\n"


class _Writer:
    def __init__(self, sheet: Sheet) -> None:
        taken = [*sheet.model.params, *sheet.model.states, *sheet.names]
        self.set = Setter(taken)
        short, self._spare = (_numbered(letters, taken) for letters in ("kmnqhg", "zyxuv"))
        self.sums: dict[Expression, Name] = dict(zip(_repeated_sums(sheet), short, strict=False))
        self._parts: dict[Expression, Name] = {}  # named only because a formula was too wide

    def abbreviated(self, tree: Expression, itself: bool = True) -> Expression:
        """With the names of the sums, which a product has in their order."""
        if not isinstance(tree, Call) or (itself and tree in self.sums):
            return self.sums.get(tree, tree)
        args = [self.abbreviated(arg) for arg in tree.args]
        if tree.function == "*":
            ordered = (name for name in self.sums.values() for _ in range(args.count(name)))
            args = [next(ordered) if arg in self.sums.values() else arg for arg in args]
        return Call(tree.function, tuple(args))

    def block(self, block: Block, abbreviate: bool) -> Iterator[str]:
        known = len(self._parts)
        if isinstance(block, str):
            yield re.sub(r"\bR0\b", r"$\\mathcal{R}_0$", text(block.replace("`", "")))
        elif isinstance(block, Matrix):
            yield from self._matrix(block)
        else:
            yield _display(row for line in block for row in self._rows(line, abbreviate))
        while new := list(self._parts.items())[known:]:
            known += len(new)
            yield "with"
            yield _display(row for part, name in new for row in self._rows(Line(name, part), False))

    def _rows(self, line: Line, abbreviate: bool) -> Iterator[str]:
        def prepared(tree: Expression) -> Expression:
            return flattened(self.abbreviated(tree) if abbreviate else tree)

        right = prepared(line.right)
        if not isinstance(line.left, Name):
            first, *rest = self._broken(right if line.left is None else prepared(line.left))
            *rows, last = [f"&{first}", *rest]
            yield from [*rows, last + ("" if line.left is None else f" = {self.set(right).code}")]
            return
        first, *rest = self._broken(right)
        yield from [f"{self.set(line.left).code} &= {first}", *rest]
        if line.written_out and (plain := flattened(line.right)) != right and self.set(plain).width <= _SIDE:
            yield f"&= {self.set(plain).code}"

    def _broken(self, tree: Expression) -> list[str]:
        """The rows of a formula, of which all but the first start with their own `&`."""
        splits = isinstance(tree, Call) and tree.function in ("+", "*")
        tree = (
            Call(tree.function, tuple(map(self._fitted, tree.args)))
            if splits and isinstance(tree, Call)
            else self._fitted(tree)
        )
        rows: list[list[Tex]] = [[]]
        for piece in self.set.pieces(tree):
            if rows[-1] and joined([*rows[-1], piece]).width > _SIDE:
                rows.append([])
            rows[-1].append(piece)
        lead = r"&\quad {}" + (r"\times " if isinstance(tree, Call) and tree.function == "*" else "")
        return [lead * bool(number) + joined(row).code for number, row in enumerate(rows)]

    def _fitted(self, tree: Expression) -> Expression:
        """With a name for its widest sum, again and again until it fits."""
        while self.set(tree).width > _SIDE - 30:
            sums = [node for node in walk(tree) if isinstance(node, Call) and node.function == "+"]
            if not sums:
                break
            widest = max(sums, key=lambda node: self.set(node).width)
            if widest not in self._parts:
                self._parts[widest] = next(self._spare)
            tree = rewrite(tree, {widest: self._parts[widest]}.get)  # type: ignore[arg-type]
        return tree

    def _matrix(self, matrix: Matrix) -> Iterator[str]:
        """One that is too wide for the page is given entry by entry."""
        rows = [[flattened(self.abbreviated(entry)) for entry in row] for row in matrix.rows]
        cells = [[self.set(entry) for entry in row] for row in rows]
        width = sum(max(cell.width for cell in column) + 10 for column in zip(*cells, strict=True))
        if width <= _PAGE - 50 and len(rows) <= _MOST_COLUMNS:
            body = " \\\\[1ex]\n".join("  " + " & ".join(cell.code for cell in row) for row in cells)
            yield f"\\[\n{matrix.name} = \\begin{{pmatrix}}\n{body}\n\\end{{pmatrix}}\n\\]"
            return
        lines = []
        for (i, row_label), (j, label) in itertools.product(enumerate(matrix.labels), repeat=2):
            if rows[i][j] != Number(0):
                first, *rest = self._broken(rows[i][j])
                lines += [
                    f"{matrix.name}_{{{self.set.symbol(row_label).code},{self.set.symbol(label).code}}} &= {first}",
                    *rest,
                ]
        yield "Its entries are 0, except for these." if lines else "Its entries are 0."
        yield from [_display(lines)] if lines else ()


def _display(rows: Iterable[str]) -> str:
    return "\\begin{align*}\n" + " \\\\\n".join(f"  {row}" for row in rows) + "\n\\end{align*}"


def _numbered(letters: str, taken: list[str]) -> Iterator[Name]:
    """k_1, k_2 and so on, with a letter that no name of the model has, or failing that none with a number."""
    free = (
        x
        for tail in (r"(_?\d.*)?", r"_?\d.*")
        for x in letters
        if not any(re.fullmatch(x + tail, name) for name in taken)
    )
    letter = next(free, "sum")
    return (Name(f"{letter}_{number}") for number in itertools.count(1))


def _repeated_sums(sheet: Sheet) -> list[Call]:
    """The sums of parameters that are met again and again, each after those in it. 1 − p is as short as a name."""
    constants = {*sheet.model.params, *(name for formula in sheet.found.part("equations") for name in formula.names)}
    uses: Counter[Call] = Counter()

    def count(tree: Expression) -> None:
        if not isinstance(tree, Call):
            return
        if tree not in uses:
            for arg in tree.args:
                count(arg)
        used = names(tree)
        if tree.function == "+" and len(used) > 1 and all(name in constants or name.endswith(INITIAL) for name in used):
            uses[tree] += 1

    # The late sections' long formulas would add many names that mean nothing.
    early = [
        blocks
        for title, blocks in sheet.sections.items()
        if title not in (TITLES["critical"], TITLES["endemic_polynomial"])
    ]
    for block in itertools.chain(*early):
        if isinstance(block, Matrix):
            trees = list(itertools.chain(*block.rows))
        else:
            trees = (
                [] if isinstance(block, str) else [tree for line in block for tree in (line.left, line.right) if tree]
            )
        for tree in trees:
            count(tree)
    return [total for total, times in uses.items() if times > 2]
