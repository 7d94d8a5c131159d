"""Which products are fused with a sum, and so rounded only once.

Left to themselves, two compilers choose differently. Choosing here gives the same digits on every
processor that has the instruction, so it does not matter where a batch runs. A product that is used
twice is never fused, which the sums in `special` rely on.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from imisjax.solving.native.graph import Graph, Node, in_order


def fused(outputs: Sequence[Any]) -> list[Any]:
    """`outputs`, in a graph of their own."""
    nodes = in_order(outputs)
    uses = Counter(
        value for value in (*outputs, *(a for n in nodes for a in n.args)) if type(value) is Node
    )
    graph = Graph()
    new: dict[Node, Any] = {}

    def is_spare(value: Any) -> bool:
        return type(value) is Node and value.op == "mul" and uses[value] == 1

    def made(value: Any) -> Any:
        return new[value] if type(value) is Node else value

    for node in nodes:
        args = node.args
        if node.op in ("add", "sub") and is_spare(args[0]):
            other = made(args[1]) if node.op == "add" else -made(args[1])
            new[node] = graph.node("fmuladd", *map(made, args[0].args), other)
        elif node.op in ("add", "sub") and is_spare(args[1]):
            one, two = map(made, args[1].args)
            one = one if node.op == "add" else -one
            new[node] = graph.node("fmuladd", one, two, made(args[0]))
        else:
            new[node] = graph.node(node.op, *map(made, args))
    return list(map(made, outputs))
