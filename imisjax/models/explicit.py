"""A model whose log likelihood is written out in JAX."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from imisjax.models.base import AbstractModel, block_for, require_callable
from imisjax.models.capabilities import Program, Quadratic, Slope
from imisjax.models.distributions import strict_arguments
from imisjax.models.priors.prior import Layout, Point, Prior
from imisjax.tracing.branches import Fork, find_forks, n_choices, one_branch
from imisjax.tracing.indices import check_indices, may_leave_range
from imisjax.tracing.traced import Traced, array_shape, call_user, trace_user

_OPERATIONS_FOR_A_NUMBER = 25
"""So that a block of 32 MiB and one of a tenth of a second count alike."""
_WIDE = 256
"""Points in a block of tiny Hessians."""
_TINY = 4000
"""A Hessian of so few operations costs less than its share of a call."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Posterior:
    layout: Layout
    constrain: Traced
    log_likelihood: Traced
    reverse: bool = field(metadata={"static": True})

    def log_density(self, x: Array) -> Array:
        values, log_prior, _ = self.constrain(x)
        return log_prior + self.log_likelihood(self.layout.unpack(values))


@jax.tree_util.register_static
class _Forks(tuple[tuple[int, Fork], ...]):
    pass


def _likelihood(shared: tuple[Layout, Traced], values: Array) -> tuple[Array, Array]:
    layout, log_likelihood = shared
    return log_likelihood(layout.unpack(values)), jnp.zeros((), bool)


def _gradient(posterior: _Posterior, x: Array) -> tuple[Slope, bool]:
    if posterior.reverse:
        return Slope(*jax.value_and_grad(posterior.log_density)(x)), False
    gradient, value = jax.jacfwd(lambda x: (posterior.log_density(x),) * 2, has_aux=True)(x)
    return Slope(value, gradient), False


def _branch_gradient(shared: tuple[_Posterior, _Forks], both: Array) -> tuple[Slope, bool]:
    posterior, forks = shared

    def log_density(both: Array) -> Array:
        x, uniform = jnp.split(both, [posterior.layout.dimension])
        values, log_prior, _ = posterior.constrain(x)
        point = posterior.layout.unpack(values)
        return log_prior + one_branch(posterior.log_likelihood, dict(forks), point, uniform)

    return Slope(*jax.value_and_grad(log_density)(both)), False


def _hessian(posterior: _Posterior, x: Array) -> tuple[Quadratic, bool]:
    def gradient(x: Array) -> tuple[Array, Slope]:
        slope = _gradient(posterior, x)[0]
        return slope.gradient, slope

    hessian, slope = jax.jacfwd(gradient, has_aux=True)(x)
    return Quadratic(slope.value, slope.gradient, -hessian), False


class Model(AbstractModel):
    """A prior and a log likelihood.

    Args:
        prior: Maps names to distributions, NumPyro's or SciPy's: scalar or array-valued, bounded,
            truncated, multivariate or integer-valued. A number fixes its parameter.
        log_likelihood: A pure JAX function from one point (a dict by name) to a scalar.
        derived: `derived(p)` gives a dict of quantities to report beside the parameters.
    """

    def __init__(
        self,
        prior: Mapping[str, Any] | Prior,
        log_likelihood: Callable[[Point], Any],
        *,
        derived: Callable[[Point], Mapping[str, Any]] | None = None,
    ) -> None:
        require_callable(log_likelihood=log_likelihood)
        self._set_prior(Prior.of(prior), derived)

        def checked(p: Point) -> Array:
            with strict_arguments():
                value = call_user("log_likelihood", log_likelihood, self.prior.fixed | p)
            if value is None or isinstance(value, dict | tuple | list) or jnp.shape(value) != ():
                got = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
                raise ValueError(
                    f"log_likelihood() must return a scalar, but returns {got}. "
                    "Sum over the observations."
                )
            return jnp.asarray(value).astype(float)

        self._log_likelihood = trace_user("log_likelihood", checked, self.prior.layout.shapes)
        if may_leave_range(self._log_likelihood):
            points = self.prior.layout.unpack(self.prior.some_values())
            check_indices("log_likelihood", self._log_likelihood, points)
        self.cost = self._log_likelihood.work
        # A fork for each datum, as in a mixture model, leaves no basin small enough to hide.
        self._forks = find_forks(self._log_likelihood, self.prior.layout.dimension)
        self.n_branches = math.prod(len(f.odds) ** math.prod(f.shape) for f in self._forks.values())
        self._differentiated: dict[Any, Program | None] = {}

    def likelihood(self) -> Program:
        layout = self.prior.layout
        shared = (layout, self._log_likelihood)
        block = self._block(256, 1)
        return Program(_likelihood, (shared,), (array_shape(layout.n_values),), block, "heavy")

    def gradient(self) -> Program | None:
        return self._derivative(_gradient)

    def reverse_gradient(self) -> Program | None:
        program = self._derivative(_gradient)
        if program is None or not program.attempts[0].reverse:
            return None
        return replace(program, block=self._block(1024, 4))

    def branch_gradient(self) -> Program | None:
        return self._derivative(_branch_gradient) if self._forks else None

    def _block(self, wanted: int, passes: int) -> int:
        """Small enough to stay in memory, and for one block to take little time."""
        numbers = max(self._log_likelihood.largest, self.cost / _OPERATIONS_FOR_A_NUMBER)
        return block_for(wanted, passes * numbers)

    def hessian(self) -> Program | None:
        # Second derivatives through a loop (a user's own solver, say) take far longer to
        # compile than differences of gradients take to run.
        return None if self._log_likelihood.uses("while") else self._derivative(_hessian)

    def _derivative(self, function: Callable[..., Any]) -> Program | None:
        if (key := (function, self.prior)) not in self._differentiated:
            self._differentiated[key] = self._differentiate(function)
        return self._differentiated[key]

    def _differentiate(self, function: Callable[..., Any]) -> Program | None:
        layout = self.prior.layout
        posterior = _Posterior(layout, self.prior.constrain, self._log_likelihood, reverse=True)
        if function is _branch_gradient:
            shared = posterior, _Forks(self._forks.items())
            both = array_shape(layout.dimension + n_choices(self._forks))
            programs = [Program(function, (shared,), (both,), self._block(32, 4), "light")]
        else:
            x = array_shape(layout.dimension)
            is_tiny = self.cost * layout.dimension < _TINY
            block = self._block(_WIDE if is_tiny else 32, layout.dimension)
            modes = posterior, replace(posterior, reverse=False)
            programs = [Program(function, (mode,), (x,), block) for mode in modes]
        return next(filter(_has_rules, programs), None)


def _has_rules(program: Program) -> bool:
    """Whether JAX can differentiate every operation in the mode that the program uses."""
    try:
        jax.eval_shape(program.function, program.attempts[0], *program.widths)
    except (ValueError, TypeError, NotImplementedError, RuntimeError):
        return False
    return True
