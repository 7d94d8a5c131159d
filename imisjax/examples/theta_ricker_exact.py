"""The chaotic population of `theta_ricker`, with its true likelihood in place of the summaries."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

import imisjax as imis
from imisjax.examples.theta_ricker import PRIOR, counts_in


def year(key: jax.Array, t: Any, y: dict[str, Any], p: dict[str, Any], dt: Any) -> dict[str, Any]:
    crowding = jnp.exp(jnp.exp(p["log_theta"]) * (y["log_size"] - math.log(100)))
    shock = jnp.sqrt(p["var"]) * imis.random.normal(key)
    return {"log_size": y["log_size"] + jnp.exp(p["log_r"]) * (1 - crowding) + shock}


def model(data: Any) -> imis.StateSpaceModel:
    counts = counts_in(data)
    return imis.StateSpaceModel(
        prior=PRIOR,
        initial_state=lambda key, p: {"log_size": math.log(3)},
        step=year,
        observe=lambda t, y, p: {"y": dist.Poisson(p["phi"] * jnp.exp(y["log_size"]))},
        data={"time": range(1, len(counts) + 1), "y": counts},
        t0=0,
        dt=1,
    )
