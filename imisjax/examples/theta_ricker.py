"""A chaotic population with noisy counts, fitted through eleven summaries."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

import imisjax as imis
from imisjax.tables.columns import Columns

PRIOR = {
    "log_r": dist.Normal(0.5, 1),
    "phi": dist.Chi2(4.0),
    "var": dist.InverseGamma(2.0, 0.05),
    "log_theta": dist.Normal(1, 1),
}
PAPER_METHODS = {
    "imis": imis.IMIS(max_iterations=500),
    "opt": imis.Opt(n_starts=30, max_iterations=500),
    "shopt": imis.ShOpt(
        n_starts=10, max_iterations=500, strategies=[imis.strategies.SummarySubsets(7, 3)]
    ),
}


def simulate(key: jax.Array, p: dict[str, Any], n_years: int = 50) -> jax.Array:
    weather, census = jax.random.split(key)
    r = jnp.exp(p["log_r"])
    theta = jnp.exp(p["log_theta"])

    def year(log_size: Any, shock: jax.Array) -> tuple[jax.Array, jax.Array]:
        log_size += r * (1 - jnp.exp(theta * (log_size - math.log(100)))) + shock
        return log_size, log_size

    shocks = jnp.sqrt(p["var"]) * imis.random.normal(weather, (n_years,))
    _, log_sizes = jax.lax.scan(year, jnp.log(3.0), shocks)
    return imis.random.poisson(census, p["phi"] * jnp.exp(log_sizes))


def summarize(y: jax.Array) -> jax.Array:
    median, upper_quartile = imis.random.quantiles(y, (0.5, 0.75))
    return jnp.array(
        [
            median,
            y.mean(),
            (y * (y > 1)).sum() / jnp.maximum((y > 1).sum(), 1),
            (y * (y > 10)).sum(),
            (y == 0).sum(),
            upper_quartile,
            y.max(),
            (y > 100).sum(),
            (y > 300).sum(),
            (y > 500).sum(),
            (y * (y > 800)).sum(),
        ]
    )


def counts_in(data: Any) -> Any:
    columns = Columns(data)
    if columns.find("y") is None:
        raise ValueError(f'The data needs a column "y" of counts. It has: {columns.listing}.')
    return columns.numbers("y")


def model(data: Any) -> imis.SimulatorModel:
    counts = counts_in(data)
    return imis.SimulatorModel(
        prior=PRIOR,
        simulate=partial(simulate, n_years=len(counts)),
        summarize=summarize,
        observed=counts,
        n_simulations=30,
        ridge=1e-3,
    )
