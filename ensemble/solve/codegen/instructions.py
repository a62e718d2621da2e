"""From graph nodes to instructions: the part of a kernel that is the same on a CPU and on a GPU."""

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, field

from ensemble.model.graph.nodes import Node, Scalar, reachable
from ensemble.solve.codegen.assembly import Assembly

Known = dict[Scalar, str]


@dataclass
class Instructions:
    """Writes the code that computes nodes. The loops around it, and where values are kept, are the caller's."""

    code: Assembly
    read: Callable[[Node | float], str]  # the value of a constant, an input or a stored node
    held: Container[int] = ()  # the `varies` flags of values that are read once in a block, not at each use
    eager: bool = False  # whether to reorder, so that fewer values are alive at once
    stored: set[Scalar] = field(default_factory=set)  # what the caller has put away, and `read` can fetch

    def compute(self, roots: Sequence[Scalar], outer: Known | None = None) -> list[str]:
        """Emit what the roots need, given the values that an enclosing block has computed."""
        known = dict(outer or {})

        def needs(node: Node) -> Sequence[Scalar]:
            if node in known or self._is_in_memory(node):
                return ()
            return (node.args[0], *node.args[len(node.args) // 2 + 1 :]) if node.op == "guard" else node.args

        nodes = reachable(roots, needs)
        for node in _eagerly(nodes, needs) if self.eager else nodes:
            if node in known or self._is_in_memory(node):
                continue
            if node.op == "guard":
                known[node] = self._guarded(node, known)
            elif node.op == "lookup":
                known[node] = self.code.lookup(node.label, self._value(node.args[0], known))
            elif node.op == "item":
                known[node] = f"{self._value(node.args[0], known)}.{node.label}"
            else:
                known[node] = self.code.operation(node.op, [self._value(arg, known) for arg in node.args])
        return [self._value(root, known) for root in roots]

    def _guarded(self, guard: Node, known: Known) -> str:
        """A guard holds a condition, new values and old ones. The new are computed only if a lane wants them."""
        code, half = self.code, len(guard.args) // 2
        holds, *olds = (self._value(arg, known) for arg in (guard.args[0], *guard.args[half + 1 :]))
        skipped, name = code.block, code.fresh("%guard")
        with code.only_if(code.any_lane(holds)):
            news = self.compute(guard.args[1 : half + 1], known)
            chosen = [code.operation("select", [holds, new, old]) for new, old in zip(news, olds, strict=True)]
            taken = code.block
        for index, (new, old) in enumerate(zip(chosen, olds, strict=True)):
            code.do(f"{name}.{index} = phi {code.vector} [{new}, %{taken}], [{old}, %{skipped}]")
        return name

    def _is_in_memory(self, node: Node) -> bool:
        return node.op == "input" or node in self.stored

    def _value(self, value: Scalar, known: Known) -> str:
        if isinstance(value, bool):
            return self.code.truth(value)
        if value in known:
            return known[value]
        read = self.read(value)
        if isinstance(value, Node) and value.varies in self.held:
            known[value] = read
        return read


def _eagerly(nodes: list[Node], needs: Callable[[Node], Sequence[Scalar]]) -> list[Node]:
    """The nodes reordered so that a value's last user follows as soon as it can, which frees its register."""
    users: dict[Node, list[Node]] = {node: [] for node in nodes}
    waiting = {node: {arg for arg in needs(node) if isinstance(arg, Node) and needs(arg)} for node in nodes}
    for node in nodes:
        for arg in waiting[node]:
            users[arg].append(node)
    done: dict[Node, None] = {}
    for node in nodes:
        ready = [node]
        while ready:
            if (current := ready.pop()) in done:
                continue
            done[current] = None
            for user in users[current]:
                waiting[user].discard(current)
            if len(users[current]) <= 3:  # chasing the many users of a shared value would hold more, not fewer
                ready += [user for user in users[current] if not waiting[user] and user.op != "guard"]
    return list(done)
