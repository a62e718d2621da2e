"""Writing a scalar graph out as source code, so that every peer computes exactly the same formulas."""

import math
import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ensemble.arrays import Tree
from ensemble.model.graph.nodes import OPERATIONS, Node, Scalar, reachable, rebuild
from ensemble.model.graph.tracing import UnsupportedError

ARITHMETIC = {"add": "{} + {}", "sub": "{} - {}", "mul": "{} * {}", "div": "{} / {}", "neg": "-{}"}
ARITHMETIC["mul_add"] = "{} * {} + {}"
COMPARISONS = {"lt": "{} < {}", "le": "{} <= {}", "eq": "{} == {}", "ne": "{} != {}"}
FUNCTIONS = ("sqrt", "sin", "cos", "tanh", "exp", "expm1", "log", "log1p")
PYTHON = {
    **ARITHMETIC,
    **COMPARISONS,
    **{name: f"math.{name}({{}})" for name in FUNCTIONS},
    "pow": "{} ** {}",
    "abs": "abs({})",
    "min": "min({}, {})",
    "max": "max({}, {})",
    "select": "{1} if {0} else {2}",
    "and": "{} and {}",
    "or": "{} or {}",
    "not": "not {}",
}


def assignments(
    roots: Sequence[Scalar], given: Mapping[Node, str], spellings: Mapping[str, str]
) -> tuple[list[tuple[str, str]], list[str]]:
    """The (variable, formula) pairs that compute `roots` from the nodes in `given`, and the text of each root."""
    names, steps = dict(given), []

    def text(value: Scalar) -> str:
        if isinstance(value, Node):
            return names[value]
        if not math.isfinite(value):
            raise UnsupportedError("the model has a constant that is not finite")
        return spellings.get("number", "({})").format(float(value))

    for node in reachable(roots, lambda node: () if node in given else node.args):
        if node not in given:
            if node.op not in spellings:
                raise UnsupportedError(f"the operation `{node.op}` has no translation for it")
            names[node] = f"v{node.index}"
            steps.append((names[node], spellings[node.op].format(*map(text, node.args))))
    return steps, [text(root) for root in roots]


def formulas(roots: Sequence[Scalar], given: Mapping[Node, str], spellings: Mapping[str, str]) -> list[str]:
    """Each root as one formula, for a language that has no variables."""
    steps, texts = assignments(roots, given, spellings)
    for variable, formula in reversed(steps):
        texts = [re.sub(rf"\b{variable}\b", f"({formula})", text) for text in texts]
    return texts


def function(name: str, inputs: Mapping[str, Sequence[Node]], roots: Sequence[Scalar]) -> str:
    """A Python function from sequences of numbers to a tuple."""
    given = {node: f"{argument}[{i}]" for argument, nodes in inputs.items() for i, node in enumerate(nodes)}
    steps, results = assignments(roots, given, PYTHON)
    body = [f"{variable} = {formula}" for variable, formula in steps]
    return "\n    ".join([f"def {name}({', '.join(inputs)}):", *body, f"return ({''.join(f'{r}, ' for r in results)})"])


def compiled(*sources: str) -> dict[str, Callable[..., Tree]]:
    """The functions in generated source. It holds operators and numbers only, and no text from a model's file."""
    scope: dict[str, object] = {"math": math}
    exec("\n".join(sources), scope)
    return {name: value for name, value in scope.items() if callable(value)}


def evaluated(roots: Sequence[Scalar], given: Mapping[Node, np.ndarray]) -> np.ndarray:
    """The roots' values under NumPy, a row for each."""

    def value(node: Node, args: list[Tree]) -> Tree:
        if node not in given and node.op not in OPERATIONS:
            raise UnsupportedError(f"the operation `{node.op}` has no translation for it")
        return given[node] if node in given else OPERATIONS[node.op](*args)

    rows = np.empty((len(roots), len(next(iter(given.values())))))
    for row, result in zip(rows, rebuild(list(roots), value), strict=True):
        row[:] = result
    return rows
