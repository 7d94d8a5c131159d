"""Synthetic likelihood (Wood, 2010) for models that can only be simulated."""

import contextlib
import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from imisjax.models.base import (
    UNTRACED_COST,
    AbstractModel,
    block_for,
    require_callable,
    require_count,
)
from imisjax.models.capabilities import Program, PythonLikelihood, RandomLikelihood, Run
from imisjax.models.priors.prior import Layout, Point, Prior
from imisjax.numerics.gaussian import normal_log_density
from imisjax.numerics.synthetic import PlainSimulator, fitted_normal, least_variances
from imisjax.tracing.closures import AsBuilt
from imisjax.tracing.indices import check_indices, may_leave_range
from imisjax.tracing.traced import (
    KEY_DATA,
    Traced,
    array_shape,
    as_key,
    call_user,
    trace,
    trace_user,
)

_TRIALS = 64
"""Data sets from the prior, which show the summaries that move in steps."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Simulator:
    layout: Layout
    simulate: Traced
    summarize: Traced
    observed: Any
    ridge: Any
    floor: Any
    n_simulations: int = field(metadata={"static": True})


def synthetic_log_likelihood(
    observed: Float[Array, " k"],
    simulated: Float[Array, "n k"],
    ridge: Float[Array, "..."],
    subset: Bool[Array, " k"],
    floor: Any = 0.0,
) -> Float[Array, ""]:
    """The normal log density of the observed summaries in `subset`, fitted to the simulated."""
    return normal_log_density(*fitted_normal(jnp, observed, simulated, ridge, subset, floor))


def _likelihood(s: _Simulator, values: Array, seed: Array, subset: Array) -> tuple[Array, Array]:
    p = s.layout.unpack(values)
    seeds = jax.random.key_data(jax.random.split(as_key(seed), s.n_simulations))
    simulated = jax.vmap(lambda seed: s.summarize(s.simulate(seed, p)))(seeds)
    value = synthetic_log_likelihood(s.observed, simulated, s.ridge, subset, s.floor)
    return value, jnp.zeros((), bool)


def _replicate(s: _Simulator, values: Array, seed: Array) -> tuple[tuple[Any, Array], bool]:
    data = s.simulate(seed, s.layout.unpack(values))
    return (data, s.summarize(data)), False


@jax.jit
def _trials(s: _Simulator, values: Array) -> Array:
    seeds = jnp.arange(2 * len(values), dtype="uint32").reshape(-1, 2)
    return jax.lax.map(lambda one: _replicate(s, *one)[0][1], (values, seeds))


@jax.jit
def _apply(function: Traced, argument: Any) -> Array:
    return function(argument)


class _Synthetic(AbstractModel):
    """What the two kinds of simulator share."""

    observed_summaries: np.ndarray
    random_likelihood = RandomLikelihood("raise n_simulations")

    def _set_size(self, n_simulations: int, ridge: Any) -> np.ndarray:
        require_count(2, n_simulations=n_simulations)
        self.n_simulations = int(n_simulations)
        ridge = np.asarray(0.0 if ridge is None else ridge, float)
        if not (np.isfinite(ridge) & (ridge >= 0)).all():
            raise ValueError(f"ridge must be zero or positive, not {ridge}.")
        return ridge

    def _check(self, n_simulated: int, has_ridge: bool) -> None:
        if n_simulated != self.n_summaries:
            raise ValueError(
                f"summarize() gives {self.n_summaries} summaries of the observed data but "
                f"{n_simulated} of a simulation. Shape `observed` like what simulate() returns."
            )
        if not np.isfinite(self.observed_summaries).all():
            index = np.flatnonzero(~np.isfinite(self.observed_summaries))[0]
            raise ValueError(
                f"Summary {index} of the observed data is {self.observed_summaries[index]}. "
                "Check the data for missing values and summarize() for a division by zero."
            )
        if self.n_simulations <= self.n_summaries and not has_ridge:
            raise ValueError(
                f"n_simulations={self.n_simulations} cannot estimate the covariance of "
                f"{self.n_summaries} summaries. Raise n_simulations to {4 * self.n_summaries} "
                "or more."
            )


class SimulatorModel(_Synthetic):
    """A stochastic simulator, fitted through the synthetic likelihood of its summaries.

    The target is the prior times the *expected* synthetic likelihood at these settings.

    Args:
        prior: Maps names to distributions, NumPyro's or SciPy's. A number fixes its parameter.
        simulate: `simulate(key, p)` gives one data set. A pure JAX function.
        summarize: `summarize(data)` gives a vector of summaries. A pure JAX function.
        observed: The raw data, shaped like one simulated data set.
        n_simulations: Data sets simulated for each point.
        ridge: Added to the diagonal of the summaries' covariance.
        derived: `derived(p)` gives a dict of quantities to report beside the parameters.
    """

    def __init__(
        self,
        prior: Mapping[str, Any],
        simulate: Callable[[Array, Point], Any],
        summarize: Callable[[Any], Any],
        observed: Any,
        *,
        n_simulations: int = 100,
        ridge: Any = 0.0,
        derived: Callable[[Point], Mapping[str, Any]] | None = None,
    ) -> None:
        require_callable(simulate=simulate, summarize=summarize)
        ridge = self._set_size(n_simulations, ridge)
        self._set_prior(Prior.of(prior), derived)
        layout = self.prior.layout

        def summaries(data: Any) -> Array:
            return jnp.ravel(jnp.asarray(call_user("summarize", summarize, data))).astype(float)

        one = trace_user(
            "simulate",
            lambda seed, p: call_user("simulate", simulate, as_key(seed), self.prior.fixed | p),
            KEY_DATA,
            layout.shapes,
        )
        of_simulated = trace_user("summarize", summaries, one.shapes)
        if not one.reads(0):
            raise ValueError(
                "simulate() does not use its key, so every simulation is the same. Draw its "
                "random numbers with jax.random and that key."
            )
        if may_leave_range(one) or may_leave_range(of_simulated):
            points = layout.unpack(values := self.prior.some_values())
            seeds = np.arange(2 * len(values), dtype=np.uint32).reshape(-1, 2)
            both = trace(lambda seed, p: of_simulated(one(seed, p)), KEY_DATA, layout.shapes)
            check_indices("simulate() or summarize", both, seeds, points)
        observed = _arrays_like(observed, one.shapes)
        self.observed_summaries = np.asarray(_apply(trace(summaries, observed), observed))
        self.cost = n_simulations * (one.work + of_simulated.work)
        self._check(of_simulated.shapes.size, bool(ridge.all()))
        self._shared = _Simulator(
            layout, one, of_simulated, self.observed_summaries, ridge, 0 * ridge, self.n_simulations
        )
        if not ridge.all():
            simulated = _trials(self._shared, self.prior.some_values(_TRIALS))
            floor = least_variances(self.observed_summaries, np.asarray(simulated), ridge)
            self._shared = replace(self._shared, floor=floor)

    def likelihood(self) -> Program:
        values = array_shape(self.prior.layout.n_values)
        widths = (values, KEY_DATA, array_shape(self.n_summaries, dtype=bool))
        largest = max(self._shared.simulate.largest, self._shared.summarize.largest)
        block = block_for(512 // self.n_simulations, largest * self.n_simulations)
        return Program(_likelihood, (self._shared,), widths, block, "heavy")

    def replicate(self, values: np.ndarray, seeds: np.ndarray, run: Run) -> tuple[Any, np.ndarray]:
        widths = (array_shape(self.prior.layout.n_values), KEY_DATA)
        block = block_for(256, self._shared.simulate.largest)
        return run(Program(_replicate, (self._shared,), widths, block), values, seeds)


class BlackBoxSimulator(_Synthetic):
    """`SimulatorModel` for plain Python: NumPy, Numba, or a program.

    A seed fixes its draws, however many workers an executor has. An exception at a point gives
    that point zero weight.

    Args:
        prior: Maps names to distributions, NumPyro's or SciPy's. A number fixes its parameter.
        simulate: `simulate(rng, p)` gives one data set, drawing from the NumPy `Generator`.
        summarize: `summarize(data)` gives a vector of summaries.
        observed: The raw data, like one simulated data set.
        n_simulations: Data sets simulated for each point.
        ridge: Added to the diagonal of the summaries' covariance.
        derived: `derived(p)` gives a dict of quantities to report beside the parameters.
    """

    def __init__(
        self,
        prior: Mapping[str, Any],
        simulate: Callable[[np.random.Generator, Point], Any],
        summarize: Callable[[Any], Any],
        observed: Any,
        *,
        n_simulations: int = 100,
        ridge: Any = 0.0,
        derived: Callable[[Point], Mapping[str, Any]] | None = None,
    ) -> None:
        require_callable(simulate=simulate, summarize=summarize)
        ridge = self._set_size(n_simulations, ridge)
        self._set_prior(Prior.of(prior), derived)
        self.observed_summaries = np.array(summarize(copy.deepcopy(observed)), float).ravel()
        self._check(self.n_summaries, bool(ridge.all()))
        self._functions = (AsBuilt(simulate), AsBuilt(summarize))
        self._ridge = ridge
        self.python_likelihood = PythonLikelihood(self._plain)
        self.cost = UNTRACED_COST

    def _plain(self) -> PlainSimulator:
        simulate, summarize = (function() for function in self._functions)
        return PlainSimulator(
            simulate,
            summarize,
            self.observed_summaries,
            self._ridge,
            self._floor,
            self.n_simulations,
        )

    @cached_property
    def _floor(self) -> np.ndarray:
        simulate, summarize = (function() for function in self._functions)
        rng = np.random.default_rng(0)
        found = []
        for values in self.prior.some_values(_TRIALS):
            # The run itself reports a point that fails.
            with contextlib.suppress(Exception):
                p = copy.deepcopy(self.prior.fixed) | self.prior.layout.one(values)
                found.append(np.array(summarize(simulate(rng, p)), float).reshape(self.n_summaries))
        simulated = np.reshape(found, (-1, self.n_summaries))
        return least_variances(self.observed_summaries, simulated, self._ridge)

    def replicate(self, values: np.ndarray, seeds: np.ndarray, run: Run) -> tuple[Any, np.ndarray]:
        points = (copy.deepcopy(self.prior.fixed) | self.prior.layout.one(row) for row in values)
        plain = self._plain()
        simulated = map(plain.simulate, map(np.random.default_rng, seeds), points)
        data = list(map(copy.deepcopy, simulated))
        summaries = np.array([plain.summaries(copy.deepcopy(one)) for one in data])
        try:
            return jax.tree.map(lambda *parts: np.stack(parts), *data), summaries
        except (TypeError, ValueError):  # The data sets differ in size.
            return data, summaries


def _arrays_like(observed: Any, simulated: Any) -> Any:
    """`observed` as arrays, whether it came as lists, Series or a DataFrame."""
    try:
        if isinstance(simulated, dict):
            observed = {name: observed[name] for name in simulated}
        return jax.tree.map(lambda _, part: np.asarray(part), simulated, observed)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(
            f"`observed` must have the form of what simulate() returns, which is {simulated}."
        ) from error
