"""Find where a log likelihood sums over alternatives, and follow one of them alone.

`logsumexp`, `logaddexp` and NumPyro's mixtures all start by taking a maximum. A *fork* is such a
maximum whose value is added into the log likelihood. One that sets a scale, or is subtracted as a
normaliser, is no fork. Loops are not looked into.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from imisjax.tracing import jaxprs
from imisjax.tracing.traced import Traced

_MAXIMA = ("max", "reduce_max")
_ADDITIVE = frozenset(
    {"add", "reduce_sum", "select_n", "stop_gradient", "convert_element_type", "copy", *_MAXIMA}
    | {"reshape", "squeeze", "broadcast_in_dim", "concatenate", "stack", "transpose"}
)
_LOST = -1e30
"""What the other alternatives become. With -inf, their derivatives would be NaN."""


class Fork(NamedTuple):
    shape: tuple[int, ...]
    """Of its output. Each element has a choice of its own."""
    odds: tuple[int, ...]
    """For each alternative, how many branches lie behind it."""


class _Term(NamedTuple):
    varies: bool
    added: frozenset[int] = frozenset()
    subtracted: frozenset[int] = frozenset()

    def negated(self) -> "_Term":
        return _Term(self.varies, self.subtracted, self.added)


def find_forks(function: Traced, most_choices: int) -> dict[int, Fork]:
    """The forks with at most so many choices each, by their place among all of the maxima."""
    if not function.uses(*_MAXIMA):
        return {}
    forks = dict[int, Fork]()
    places = itertools.count()

    def apply(_: Any, equation: Any, terms: list[_Term]) -> list[_Term]:
        name = equation.primitive.name
        varies = any(term.varies for term in terms)
        if name in ("sub", "neg") or (_is_scaling(name, terms) and _by_a_negative(equation)):
            terms = [t if name == "sub" and not i else t.negated() for i, t in enumerate(terms)]
        elif name not in _ADDITIVE and not _is_scaling(name, terms):
            terms = []
        added = frozenset[int]().union(*(term.added for term in terms))
        subtracted = frozenset[int]().union(*(term.subtracted for term in terms))
        if name in _MAXIMA:
            place = next(places)
            fork = _fork(equation, terms)
            if varies and len(fork.odds) > 1 and 0 < math.prod(fork.shape) <= most_choices:
                forks[place] = fork
                added = added | {place}
        return [_Term(varies, added, subtracted)] * len(equation.outvars)

    arguments = [_Term(True)] * len(function.operations.jaxpr.invars)
    (total,) = _inlined(function.closed, arguments, apply, lambda _: _Term(False))
    return {place: forks[place] for place in sorted(total.added - total.subtracted)}


def n_choices(forks: dict[int, Fork]) -> int:
    return sum(math.prod(fork.shape) for fork in forks.values())


def one_branch(function: Traced, forks: dict[int, Fork], point: Any, uniform: Array) -> Array:
    """`function(point)` with one alternative at each fork, picked by numbers in [0, 1)."""
    places = itertools.count()
    masked = dict[int, tuple[Any, Array]]()
    ends = np.cumsum([math.prod(fork.shape) for fork in forks.values()])
    uniforms = dict(zip(forks, jnp.split(uniform, ends[:-1]), strict=True))

    def current(value: Any) -> Any:
        return masked.get(id(value), (None, value))[1]

    def apply(holder: Any, equation: Any, inputs: list[Any]) -> list[Any]:
        if equation.primitive.name in _MAXIMA and (place := next(places)) in forks:
            shape, odds = forks[place]
            choice = (uniforms[place].reshape(*shape, 1) >= np.cumsum(odds) / sum(odds)).sum(-1)
            # The sum of exponentials that follows reads the same values, so they stay masked.
            for value, kept in zip(inputs, _kept(equation, choice), strict=True):
                masked[id(value)] = value, jnp.where(kept, current(value), _LOST)
        return jaxprs.alone(holder, equation)(*map(current, inputs))

    return _inlined(function.closed, jax.tree.leaves(point), apply, jnp.array)[0]


def _inlined(
    jaxpr: Any, arguments: list[Any], apply: Callable[..., Any], known: Callable[[Any], Any]
) -> list[Any]:
    def step(holder: Any, equation: Any, inputs: list[Any]) -> list[Any]:
        if (name := equation.primitive.name) in jaxprs.CALLS:
            body = jaxprs.inner(equation)[0]
            has_maximum = any(e.primitive.name in _MAXIMA for _, e in jaxprs.walk(body))
            if has_maximum or not name.startswith("custom"):  # Else keep its derivative rule.
                return _inlined(body, inputs, apply, known)
        return apply(holder, equation, inputs)

    return jaxprs.interpret(jaxpr, arguments, step, known)


def _fork(equation: Any, terms: list[_Term]) -> Fork:
    shape = equation.outvars[0].aval.shape
    first = equation.invars[0]
    if equation.primitive.name == "reduce_max":
        n = math.prod(first.aval.shape[axis] for axis in equation.params["axes"])
        return Fork(shape, (1,) * n)
    is_a_guard = any(np.all(getattr(atom, "val", 0) == -np.inf) for atom in equation.invars)
    is_broadcast = any(atom.aval.shape != shape for atom in equation.invars)
    return Fork(shape, () if is_a_guard or is_broadcast else tuple(1 + len(t.added) for t in terms))


def _kept(equation: Any, choice: Array) -> list[Array]:
    """For each input of a maximum, where it is the chosen alternative."""
    if equation.primitive.name == "max":
        return [choice == 0, choice == 1]
    axes = equation.params["axes"]
    sizes = equation.invars[0].aval.shape
    within = [size if axis in axes else 1 for axis, size in enumerate(sizes)]
    return [np.arange(math.prod(within)).reshape(within) == jnp.expand_dims(choice, axes)]


def _is_scaling(name: str, terms: list[_Term]) -> bool:
    return name in ("mul", "div") and not (terms[1].varies and (name == "div" or terms[0].varies))


def _by_a_negative(equation: Any) -> bool:
    return any(np.all(getattr(atom, "val", 0) < 0) for atom in equation.invars)
