"""An event's condition as a number that is negative exactly while the condition is false."""

from collections.abc import Container, Mapping

from imisjax.formats import formulas
from imisjax.formats.formulas import (
    ONE,
    RELATIONS,
    TIME,
    ZERO,
    Formula,
    Substitution,
    call,
    leaf,
    number,
)

_OF_THE_TIME = 1e-10
"""`time > 10` turns true this much after 10, so that a row at 10 can tell it from `time >= 10`."""
_OF_THE_SPAN = 1e-12
_BAND = 1e-7
"""A moving state equals a value within this share of it: far more than an event's resolution."""
_MOMENT = 1e-8
"""Of the span."""


def as_watched(condition: Formula, slopes: Mapping[str, Formula], span: float) -> Formula:
    """`condition`, with each instant at which it could hold widened so that a solver can meet it.

    `slopes` has the states that change between events. No tolerance here has the state's units.
    """
    widened: dict[Formula, Formula] = {}
    for part in formulas.in_order([condition]):
        if part.op in ("lt", "gt", "eq", "neq") and len(part.args) == 2:
            if not _moves(part, slopes):
                if formulas.names([part], "time"):
                    widened[part] = _on_the_clock(part, span)
            elif part.op in ("eq", "neq"):
                widened[part] = _within_a_band(part, slopes, span)
    return Substitution(widened)(condition)


def crossings(condition: Formula, slopes: Mapping[str, Formula]) -> list[Formula]:
    """One of these turns true whenever a moving quantity passes a value that it is to equal. A
    step could leap over the band, and it stops at these."""
    return [
        call(side, *part.args)
        for part in formulas.in_order([condition])
        if part.op in ("eq", "neq") and len(part.args) == 2 and _moves(part, slopes)
        for side in ("geq", "leq")
    ]


def _within_a_band(relation: Formula, slopes: Mapping[str, Formula], span: float) -> Formula:
    """The band is a share of the value, and at least what a moment's change covers."""
    moment = number(_MOMENT * span)
    gap = call("minus", *relation.args)
    earlier = {
        leaf("y", name): call("minus", leaf("y", name), call("times", moment, slope))
        for name, slope in slopes.items()
    }
    change = call("abs", call("minus", gap, Substitution(earlier)(gap)))
    size = call("times", number(_BAND), call("abs", relation.args[1]))
    met = call("leq", call("abs", gap), call("max", size, change))
    return met if relation.op == "eq" else call("not", met)


def level_of(condition: Formula) -> Formula:
    """The condition decides the sign. The distance from its edge lets a crossing be located."""
    distances: dict[Formula, Formula] = {}
    for part in formulas.in_order([condition]):
        distances[part] = _distance(part, [distances[arg] for arg in part.args])
    above = call("max", distances[condition], ZERO)
    below = call("min", distances[condition], number(-1e-30))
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


def _moves(part: Formula, moving: Container[str]) -> bool:
    return any(name in moving for name in formulas.names([part], "y"))


def _on_the_clock(relation: Formula, span: float) -> Formula:
    """A strict inequality must have held a moment ago too. An equality holds for that moment."""
    moment = call(
        "plus", call("times", number(_OF_THE_TIME), call("abs", TIME)), number(_OF_THE_SPAN * span)
    )
    earlier = call("minus", TIME, moment)
    # Not back past zero, where a root or a logarithm of the time has no value.
    earlier = call("piecewise", earlier, call("lt", TIME, ZERO), call("max", earlier, ZERO))
    a_moment_ago = Substitution({TIME: earlier})
    if relation.op in ("lt", "gt"):
        return call("and", relation, a_moment_ago(relation))
    sides = call("geq", *relation.args), call("leq", *relation.args)
    met = call("and", *(call("or", side, a_moment_ago(side)) for side in sides))
    return met if relation.op == "eq" else call("not", met)
