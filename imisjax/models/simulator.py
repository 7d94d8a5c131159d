"""Synthetic likelihood (Wood, 2010) for models that can only be simulated."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float

from imisjax.models.base import AbstractModel, Program, block_for, require_callable, require_count
from imisjax.models.prior import Layout, Point, Prior
from imisjax.numerics.gaussian import normal_log_density
from imisjax.tracing.traced import KEY_DATA, Traced, array_shape, as_key, call_user, trace


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Simulator:
    layout: Layout
    simulate: Traced
    summarize: Traced
    observed: Any
    ridge: Any
    n_simulations: int = field(metadata={"static": True})


def synthetic_log_likelihood(
    observed: Float[Array, " k"],
    simulated: Float[Array, "n k"],
    ridge: Float[Array, "..."],
    subset: Bool[Array, " k"],
) -> Float[Array, ""]:
    """The normal log density of the observed summaries in `subset`, fitted to the simulated."""
    # Measuring from the first replicate makes a constant summary's variance exactly zero.
    shifted = jnp.where(subset, simulated - simulated[0], 0)
    mean = shifted.mean(0)
    covariance = (shifted - mean).T @ (shifted - mean) / (len(simulated) - 1)
    variance = jnp.diag(covariance)
    size = jnp.where(variance > 0, variance, jnp.where(observed == 0, 1, observed**2))
    jitter = jnp.finfo(variance.dtype).eps ** (2 / 3) * jnp.where(ridge > 0, variance, size)
    # A summary that is left out gets residual 0 and variance 1 / 2 pi: a density of one.
    diagonal = jnp.where(subset, ridge + jitter, 1 / (2 * np.pi))
    residual = jnp.where(subset, observed - simulated[0] - mean, 0)
    return normal_log_density(residual, covariance + jnp.diag(diagonal))


def _likelihood(s: _Simulator, values: Array, seed: Array, subset: Array) -> tuple[Array, Array]:
    p = s.layout.unpack(values)
    seeds = jax.random.key_data(jax.random.split(as_key(seed), s.n_simulations))
    simulated = jax.vmap(lambda seed: s.summarize(s.simulate(seed, p)))(seeds)
    return synthetic_log_likelihood(s.observed, simulated, s.ridge, subset), jnp.zeros((), bool)


def _replicate(s: _Simulator, values: Array, seed: Array) -> tuple[Any, Array]:
    data = s.simulate(seed, s.layout.unpack(values))
    return data, s.summarize(data)


@jax.jit
def _apply(function: Traced, argument: Any) -> Array:
    return function(argument)


class SimulatorModel(AbstractModel):
    """A stochastic simulator, fitted through the synthetic likelihood of its summaries.

    The target is the prior times the *expected* synthetic likelihood at these settings.

    Args:
        prior: Maps names to NumPyro distributions.
        simulate: `simulate(key, p)` gives one data set. A pure JAX function.
        summarize: `summarize(data)` gives a vector of summaries. A pure JAX function.
        observed: The raw data, shaped like one simulated data set.
        n_simulations: Data sets simulated for each point.
        ridge: Added to the diagonal of the summaries' covariance.
    """

    observed_summaries: np.ndarray

    def __init__(
        self,
        prior: Mapping[str, dist.Distribution],
        simulate: Callable[[Array, Point], Any],
        summarize: Callable[[Any], Any],
        observed: Any,
        *,
        n_simulations: int = 100,
        ridge: Any = 0.0,
    ) -> None:
        require_callable(simulate=simulate, summarize=summarize)
        require_count(2, n_simulations=n_simulations)
        ridge = np.asarray(0.0 if ridge is None else ridge, float)
        if not (np.isfinite(ridge) & (ridge >= 0)).all():
            raise ValueError(f"ridge must be zero or positive, not {ridge}.")
        self.prior = Prior.independent(prior)
        layout = self.prior.layout

        def summaries(data: Any) -> Array:
            return jnp.ravel(jnp.asarray(call_user("summarize", summarize, data))).astype(float)

        one = trace(
            lambda seed, p: call_user("simulate", simulate, as_key(seed), p),
            KEY_DATA,
            layout.shapes,
        )
        of_simulated = trace(summaries, one.shapes)
        observed = _arrays_like(observed, one.shapes)
        self.observed_summaries = np.asarray(_apply(trace(summaries, observed), observed))
        self.n_simulations = int(n_simulations)
        self.cost = n_simulations * (one.work + of_simulated.work)
        self._check(of_simulated.shapes.size, bool(ridge.all()))
        self._shared = _Simulator(
            layout, one, of_simulated, self.observed_summaries, ridge, self.n_simulations
        )

    def likelihood(self) -> Program:
        """(values, seed, subset of summaries) -> (log likelihood, False)."""
        values = array_shape(self.prior.layout.n_values)
        widths = (values, KEY_DATA, array_shape(self.n_summaries, dtype=bool))
        largest = max(self._shared.simulate.largest, self._shared.summarize.largest)
        block = block_for(512 // self.n_simulations, largest * self.n_simulations)
        return Program(_likelihood, (self._shared,), widths, block, "heavy")

    def replicate(self) -> Program:
        """(values, seed) -> (one data set, its summaries)."""
        widths = (array_shape(self.prior.layout.n_values), KEY_DATA)
        return Program(
            _replicate, (self._shared,), widths, block_for(256, self._shared.simulate.largest)
        )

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
                f"{self.n_summaries} summaries. Raise n_simulations to {3 * self.n_summaries} "
                "or more."
            )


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
