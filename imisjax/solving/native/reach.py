"""Which parameters reach each experiment's solve, read from the graphs and the tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool

from imisjax.solving.native.graph import FOLDS, Function, Node, Table


def reach_by_leg(
    function: Function,
    n_values: int,
    leg: Node,
    legs: np.ndarray,
    tables: Mapping[Table, np.ndarray],
) -> Bool[np.ndarray, "legs values"]:
    """Which of its first `n_values` inputs `function` depends on, with `leg` at each of `legs`.

    Whatever follows from the leg alone is worked out, for all legs at once. So a choice that the
    tables make, of a condition's parameter or a subject's element, counts only where it is made.
    """
    known: dict[Node, Any] = {leg: legs.astype(float)}
    # A set of parameters is the bits of a Python integer: one, or an array with one for each leg.
    bits: dict[Node, Any] = {node: 1 << k for k, node in enumerate(function.inputs[:n_values])}
    with np.errstate(all="ignore"):
        for node in function.nodes:
            if node.op == "input":
                continue
            args = [known.get(arg) if type(arg) is Node else arg for arg in node.args]
            if all(arg is not None for arg in args):
                known[node] = fold(node.op, args, tables)
            elif node.op == "select" and args[0] is not None:
                options = (np.array(bits.get(arg, 0), object) for arg in node.args[1:])
                bits[node] = np.where(args[0], *options)
            else:
                bits[node] = _union(bits, node.args)
    each = np.broadcast_to(np.array(_union(bits, function.outputs), object), len(legs))
    return np.array([[own >> k & 1 for k in range(n_values)] for own in each], bool)


def _union(bits: dict[Node, Any], values: Any) -> Any:
    found = 0
    for value in values:
        if value in bits:
            found = found | bits[value]
    return found


def fold(op: str, args: list[Any], tables: Mapping[Table, np.ndarray]) -> Any:
    """An operation on arrays of known numbers."""
    if op == "load":
        values = tables.get(args[1], args[1].values)
        return values[np.clip(np.nan_to_num(args[0]), 0, len(values) - 1).astype(int)]
    return np.where(*args) if op == "select" else FOLDS[op](*args)
