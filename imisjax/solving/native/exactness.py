"""A last digit matters where it is rounded or compared: floor(2 ** 3) must not be 7.

Elsewhere the engine takes shortcuts that may cost a rounding. What leads to a decision takes none.
"""

import math
from collections.abc import Sequence
from typing import Any

from imisjax.solving.native.graph import EXACTLY, LIBRARY, Node, in_order, make

_DECISIONS = frozenset({"floor", "ceil", "trunc", "rint", "fmod", "lt", "le", "eq", "ne"})


def decisive(outputs: Sequence[Any]) -> set[Node]:
    """The nodes whose values are rounded or compared, directly or not."""
    decisions = [node for node in in_order(outputs) if _decides(node)]
    return set(in_order((arg for node in decisions for arg in node.args), through_aliases=False))


def with_exact_decisions(outputs: Sequence[Any]) -> list[Any]:
    """`outputs`, with the C library's pow, exp and log wherever their result is decisive."""
    chosen = {node for node in decisive(outputs) if EXACTLY + node.op in LIBRARY}
    if not chosen:
        return list(outputs)
    new: dict[Node, Any] = {}
    for node in in_order(outputs):
        args = [new[arg] if type(arg) is Node else arg for arg in node.args]
        op = EXACTLY + node.op if node in chosen else node.op
        new[node] = node if op in ("input", "slot") else make(op, *args)
    return [new[output] if type(output) is Node else output for output in outputs]


def _decides(node: Node) -> bool:
    """Tests for NaN and infinity do not turn on a last digit."""
    if node.op not in _DECISIONS or (len(node.args) == 2 and node.args[0] is node.args[1]):
        return False
    return not any(type(arg) is not Node and math.isinf(arg) for arg in node.args)
