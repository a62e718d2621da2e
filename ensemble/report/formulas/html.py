"""A sheet of formulas as a section of the page."""

import itertools
from collections.abc import Iterator

from ensemble.analysis.formulas.formula import R0
from ensemble.model.expressions.tree import Expression, Name, Number
from ensemble.report.formulas.notation import elasticity_of, flattened, marked, rate_of
from ensemble.report.formulas.sheet import Block, Matrix, Sheet
from ensemble.report.markup import Markup, grid, joined, note, prose, tag
from ensemble.report.typeset import Typesetter


class _WithMarks(Typesetter):
    def parts(self, name: str) -> tuple[str, str]:
        base = marked(name).base
        return ("Υ", "") if elasticity_of(name) else ("ℛ", "0") if base == R0 else super().parts(base)

    def symbol(self, name: str) -> Markup:
        if state := rate_of(name):
            return joined(["d", self.symbol(state), "/d", tag("var", "t")])
        if pair := elasticity_of(name):
            return joined(["Υ(", self.symbol(pair[0]), ", ", self.symbol(pair[1]), ")"])
        _, above, after = marked(name)
        return joined([super().symbol(name), tag("sup", above) if above else "", after])

    def __call__(self, tree: Expression) -> Markup:
        return super().__call__(flattened(tree))


def section(sheet: Sheet) -> list[Markup]:
    typeset = _WithMarks([*sheet.model.params, *sheet.model.states, *sheet.names])
    parts = [note("`formulas.tex`, in the result folder, has all of these in LaTeX.")]
    for title, blocks in sheet.sections.items():
        parts += [tag("h3", title), *(markup for block in blocks for markup in _block(block, typeset))]
    return parts


def _block(block: Block, typeset: Typesetter) -> Iterator[Markup]:
    if isinstance(block, str):
        yield tag("p", prose(block))
    elif isinstance(block, Matrix):
        labels = [typeset(Name(label)) for label in block.labels]
        rows = (
            [label, *("0" if x == Number(0) else typeset(x) for x in row)]
            for label, row in zip(labels, block.rows, strict=True)
        )
        yield grid([typeset(Name(block.name)), *labels], rows)
    elif all(isinstance(line.left, Name) for line in block):
        cells = (
            (tag("dt", typeset(x.left), " =", class_="math"), tag("dd", typeset(x.right))) for x in block if x.left
        )
        yield tag("dl", *itertools.chain(*cells), class_="equations")
    else:
        for line in block:
            yield tag("p", *([typeset(line.left), " = "] if line.left else []), typeset(line.right))
