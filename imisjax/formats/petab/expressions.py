"""PEtab's formulas, read by a parser of our own that can only build a `Formula`."""

import math
import re
from collections.abc import Mapping

from imisjax.formats import formulas
from imisjax.formats.formulas import TIME, Formula, call, number

MOST_CHARACTERS = 100_000
_TOKEN = re.compile(
    r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|[A-Za-z_]\w*|\*\*|&&|\|\||[<>=!]=|\S)", re.ASCII
)
_LEVELS = (
    {"&&": "and", "||": "or"},
    {"<": "lt", "<=": "leq", ">": "gt", ">=": "geq", "==": "eq", "!=": "neq"},
    {"+": "plus", "-": "minus"},
    {"*": "times", "/": "divide"},
)
"""Binary operators, loosest first. Each level groups from the left."""
_BINDING = {symbol: (i, op) for i, level in enumerate(_LEVELS) for symbol, op in level.items()}
_CONSTANTS = {"inf": math.inf, "true": 1.0, "false": 0.0, "pi": math.pi}
_SPELLINGS = {"pow": "power", "ceil": "ceiling"} | {
    f"a{name}{h}": f"arc{name}{h}"
    for name in ("sin", "cos", "tan", "cot", "sec", "csc")
    for h in ("", "h")
}


def parse(text: str, known: Mapping[str, Formula]) -> Formula:
    """Raises ValueError. A name in `known` is always that ID, whatever else it could mean."""
    if len(text) > MOST_CHARACTERS:
        raise ValueError(f"the formula is longer than the limit of {MOST_CHARACTERS:,} characters")
    parser = _Parser(_TOKEN.findall(text.replace("−", "-"))[::-1], known)
    formula = parser.expression(0, 0)
    parser.expect("")
    return formula


class _Parser:
    def __init__(self, tokens: list[str], known: Mapping[str, Formula]) -> None:
        self.tokens = tokens
        self.known = known

    def peek(self) -> str:
        return self.tokens[-1] if self.tokens else ""

    def take(self) -> str:
        return self.tokens.pop() if self.tokens else ""

    def expect(self, wanted: str) -> None:
        if (found := self.take()) != wanted:
            raise _unexpected(found)

    def expression(self, level: int, depth: int) -> Formula:
        left = self.operand(depth)
        while self.peek() in _BINDING and _BINDING[self.peek()][0] >= level:
            own, op = _BINDING[self.take()]
            left = call(op, left, self.expression(own + 1, depth))
        return left

    def operand(self, depth: int) -> Formula:
        if depth > formulas.MOST_DEPTH:
            raise ValueError(
                f"the formula is nested deeper than the limit of {formulas.MOST_DEPTH}"
            )
        if (token := self.take()) in ("-", "+", "!"):
            inner = self.operand(depth + 1)
            return inner if token == "+" else call("negative" if token == "-" else "not", inner)
        base = self.atom(token, depth)
        if self.peek() in ("^", "**"):
            self.take()
            return call("power", base, self.operand(depth + 1))
        return base

    def atom(self, token: str, depth: int) -> Formula:
        if token == "(":
            inner = self.expression(0, depth + 1)
            self.expect(")")
            return inner
        if re.match(r"\.?\d", token, re.ASCII):
            return number(token)
        if not (token.isidentifier() and token.isascii()):
            raise _unexpected(token)
        if self.peek() == "(":
            return self.function(token.lower(), depth)
        if token in self.known:
            return self.known[token]
        if token in ("time", "t") or token.lower() in _CONSTANTS:
            return TIME if token in ("time", "t") else number(_CONSTANTS[token.lower()])
        raise ValueError(f'"{token}" is not an ID of the model or of the parameter table')

    def function(self, name: str, depth: int) -> Formula:
        args: list[Formula] = []
        while self.peek() == ("," if args else "("):
            self.take()
            args.append(self.expression(0, depth + 1))
        self.expect(")")
        if name == "log" and len(args) == 2:
            return call("log_to_base", *args)
        return call("ln" if name == "log" else _SPELLINGS.get(name, name), *args)


def _unexpected(token: str) -> ValueError:
    return ValueError(
        f'the formula cannot have "{token}" there' if token else "the formula ends too soon"
    )
