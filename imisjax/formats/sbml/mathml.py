"""libSBML's trees as formulas."""

import math
import re
from collections.abc import Mapping
from typing import Any

import libsbml

from imisjax.formats import formulas
from imisjax.formats.formulas import TIME, Formula, Substitution, call, leaf, number

_OPERATORS = {
    libsbml.AST_PLUS: "plus", libsbml.AST_TIMES: "times", libsbml.AST_MINUS: "minus",
    libsbml.AST_DIVIDE: "divide", libsbml.AST_POWER: "power", libsbml.AST_FUNCTION_POWER: "power",
}  # fmt: skip
_CONSTANTS = {
    libsbml.AST_CONSTANT_E: math.e, libsbml.AST_CONSTANT_PI: math.pi,
    libsbml.AST_CONSTANT_TRUE: 1.0, libsbml.AST_CONSTANT_FALSE: 0.0,
    libsbml.AST_NAME_AVOGADRO: 6.02214179e23,  # The value that SBML fixes.
}  # fmt: skip
RATE_OF = "rate of "


class Converter:
    """Writes out a model's function definitions wherever they are called."""

    def __init__(self, definitions: Any) -> None:
        given = {d.getId(): d for d in definitions if d.getBody() is not None}
        self.functions: dict[str, tuple[list[str], Formula]] = {}
        self.size = 0
        self.random = set[str]()
        for name in formulas.ordered({k: _called(d.getBody()) for k, d in given.items()}):
            d = given[name]
            arguments = [d.getArgument(i).getName() for i in range(d.getNumArguments())]
            own = {argument: leaf("argument", argument) for argument in arguments}
            # Before SBML had them, tools wrote some functions as an annotation over a dummy body.
            meaning = re.search(r"sbml\.org/annotations/(\w+)[^>]*", d.getAnnotationString() or "")
            if meaning and meaning[1] == "distribution":
                self.random.add(name)
            if meaning and "wiki/Derivative" in d.getAnnotationString() and len(arguments) == 1:
                self.functions[name] = arguments, leaf("argument", RATE_OF + arguments[0])
            else:
                self.functions[name] = arguments, self(d.getBody(), own)

    def __call__(self, node: Any, local: Mapping[str, Formula] = {}, depth: int = 0) -> Formula:  # noqa: B006
        kind = node.getType()
        if depth > formulas.MOST_DEPTH:
            raise ValueError(f"a formula is nested deeper than the limit of {formulas.MOST_DEPTH}")
        if kind in _CONSTANTS or node.isNumber():
            return number(_CONSTANTS[kind] if kind in _CONSTANTS else node.getValue())
        if kind == libsbml.AST_NAME_TIME:
            return TIME
        if kind == libsbml.AST_NAME:
            return local.get(node.getName()) or leaf("id", node.getName())
        if kind == libsbml.AST_FUNCTION_DELAY:
            raise ValueError("delays (the delay function) are not supported")

        args = [self(child, local, depth + 1) for child in _operands(node)]
        if kind == libsbml.AST_FUNCTION:
            return self._written_out(node.getName(), args)
        if kind == libsbml.AST_FUNCTION_RATE_OF:
            if len(args) != 1 or args[0].op not in ("id", "argument"):
                raise ValueError("rateOf must be given one ID")
            return leaf(args[0].op, RATE_OF + args[0].value)
        op = _OPERATORS.get(kind) or node.getName()
        if op == "minus" and len(args) == 1:
            return call("negative", *args)
        if op in ("root", "log") and len(args) in (1, 2):
            given = args[0] if len(args) == 2 else number(2 if op == "root" else 10)
            if op == "log":
                return call("log_to_base", args[-1], given)
            is_square = given is number(2)
            return call("sqrt", args[-1]) if is_square else call("root", given, args[-1])
        return call(op, *args)

    def _written_out(self, name: str, args: list[Formula]) -> Formula:
        if name not in self.functions or len(args) != len(self.functions[name][0]):
            raise ValueError(f"the function {name} is not defined for {len(args)} arguments")
        if name in self.random:
            raise ValueError(f"the function {name} draws random numbers, which is not supported")
        arguments, body = self.functions[name]
        given = {}
        for argument, arg in zip(arguments, args, strict=True):
            given[leaf("argument", argument)] = arg
            if arg.op in ("id", "argument"):
                given[leaf("argument", RATE_OF + argument)] = leaf(arg.op, RATE_OF + arg.value)
        found = (substitute := Substitution(given))(body)
        if any(
            k.startswith(RATE_OF) and leaf("argument", k) not in given
            for k in formulas.names([body], "argument")
        ):
            raise ValueError("rateOf must be given one ID")
        self.size += substitute.size
        if self.size > formulas.MOST_OPERATIONS:
            limit = f"{formulas.MOST_OPERATIONS:,}"
            raise ValueError(f"written out, its functions pass the limit of {limit} operations")
        return found


def _children(node: Any) -> list[Any]:
    return [node.getChild(i) for i in range(node.getNumChildren())]


def _operands(node: Any) -> list[Any]:
    """libSBML nests a long sum or product to the left. This flattens it again."""
    kind = node.getType()
    operands = _children(node)[::-1]
    while (
        kind in (libsbml.AST_PLUS, libsbml.AST_TIMES)
        and operands
        and operands[-1].getType() == kind
    ):
        operands += _children(operands.pop())[::-1]
    return operands[::-1]


def _called(node: Any) -> set[str]:
    found = set()
    waiting = [node]
    while waiting:
        waiting += _children(node := waiting.pop())
        if node.getType() == libsbml.AST_FUNCTION:
            found.add(node.getName())
    return found
