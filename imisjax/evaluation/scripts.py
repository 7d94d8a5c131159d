"""A script's globals, which both the script and a worker's initializer may have set.

A function of the main script travels with a copy of the globals that it reads. But a worker that
has imported the same script, as under MPI, may have run an initializer that we cannot see.
"""

import ast
import contextlib
import inspect
import sys
import types
from collections import Counter
from typing import Any


def of_the_script() -> types.FunctionType:
    """A function that, pickled along with others, shows the copy of the globals that they get."""
    return types.FunctionType(compile("", "", "exec"), vars(sys.modules["__main__"]))


def adopt_workers_globals(sent: dict[str, Any]) -> None:
    """Replace those that have surely changed in this process since it imported the script.

    That can be told for a global whose only value in the script's body is a literal, or none.
    """
    main = sys.modules.get("__mp_main__") or sys.modules["__main__"]
    if not sent.get("__file__") or getattr(main, "__file__", None) != sent["__file__"]:
        return
    try:
        tree = ast.parse(inspect.getsource(main))
    except (OSError, TypeError, SyntaxError):
        return
    assigned = {n for node in ast.walk(tree) if isinstance(node, ast.Global) for n in node.names}
    mentions = Counter[str]()
    literals = dict[str, str]()
    for node in tree.body:
        is_guard = isinstance(node, ast.If) and "__name__" in ast.unparse(node.test)
        if not (is_guard or isinstance(node, ast.FunctionDef | ast.ClassDef)):
            mentions.update(part.id for part in ast.walk(node) if isinstance(part, ast.Name))
        if isinstance(node, ast.Assign | ast.AnnAssign) and node.value is not None:
            target = node.targets[0] if isinstance(node, ast.Assign) else node.target
            pairs = [(target, node.value)]
            if isinstance(target, ast.Tuple) and isinstance(node.value, ast.Tuple):
                pairs = list(zip(target.elts, node.value.elts, strict=False))
            for one, given in pairs:
                with contextlib.suppress(ValueError):
                    literals[ast.unparse(one)] = repr(ast.literal_eval(given))
    # A spawned process holds a copy of the namespace that the script's functions really use.
    own = (
        f for f in vars(main).values() if inspect.isfunction(f) and f.__module__ == main.__name__
    )
    for name, value in list(next((f.__globals__ for f in own), vars(main)).items()):
        if name in literals and mentions[name] == 1:
            is_ours = name in assigned or repr(sent.get(name)) == literals[name]
            if is_ours and repr(value) != literals[name]:
                sent[name] = value
        elif name in assigned and not mentions[name]:
            sent[name] = value
