"""An event's condition as a number that is negative exactly while the condition is false."""

from imisjax.formats import formulas
from imisjax.formats.formulas import ONE, RELATIONS, ZERO, Formula, Substitution, call, number

_RELATIVE, _ABSOLUTE = 1e-10, 1e-11
"""`time > 10` turns true this much after 10, so that a row at 10 can tell it from `time >= 10`."""


def level_of(condition: Formula) -> Formula:
    """The condition decides the sign. The distance from its edge lets a crossing be located."""
    parts = formulas.in_order([condition])
    condition = Substitution({part: _on_the_clock(part) for part in parts if _is_timed(part)})(
        condition
    )
    distances: dict[Formula, Formula] = {}
    for part in formulas.in_order([condition]):
        distances[part] = _distance(part, [distances[arg] for arg in part.args])
    above, below = (
        call("max", distances[condition], ZERO),
        call("min", distances[condition], number(-1e-30)),
    )
    return call("piecewise", above, condition, below)


def _distance(part: Formula, inner: list[Formula]) -> Formula:
    if part.op in RELATIONS and len(part.args) > 1:
        gaps = [call("minus", a, b) for a, b in zip(part.args, part.args[1:], strict=False)]
        gaps = [call("abs", gap) for gap in gaps] if part.op in ("eq", "neq") else gaps
        flipped = part.op in ("lt", "leq", "eq")
        return call("min", *(call("negative", gap) if flipped else gap for gap in gaps))
    if part.op in ("and", "or"):
        return call("min" if part.op == "and" else "max", *inner)
    if part.op == "not":
        return call("negative", *inner)
    if part.op in ("xor", "implies"):
        nearest = call("min", *(call("abs", distance) for distance in inner))
        return call("piecewise", nearest, part, call("negative", nearest))
    return call("piecewise", ONE, part, number(-1))


def _is_timed(part: Formula) -> bool:
    if part.op not in ("lt", "gt", "eq") or len(part.args) != 2:
        return False
    return bool(formulas.names([part], "time")) and not formulas.names([part], "y")


def _on_the_clock(relation: Formula) -> Formula:
    a, b = relation.args[::-1] if relation.op == "lt" else relation.args
    fixed = a if formulas.names([b], "time") else b
    slack = call("plus", call("times", number(_RELATIVE), call("abs", fixed)), number(_ABSOLUTE))
    if relation.op == "eq":
        return call("leq", call("abs", call("minus", a, b)), slack)
    return call("gt", a, call("plus", b, slack))
