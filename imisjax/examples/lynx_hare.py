"""Lotka-Volterra predators and prey, with the priors of posteriordb's model of the pelt counts."""

import math
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist

import imisjax as imis


def vector_field(t: Any, y: dict[str, Any], p: dict[str, Any]) -> dict[str, Any]:
    return {
        "hare": (p["alpha"] - p["beta"] * y["lynx"]) * y["hare"],
        "lynx": (p["delta"] * y["hare"] - p["gamma"]) * y["lynx"],
    }


def prior() -> dict[str, dist.Distribution]:
    rate = dist.TruncatedNormal(1.0, 0.5, low=0.0)
    encounter = dist.TruncatedNormal(0.05, 0.05, low=0.0)
    initial = dist.LogNormal(math.log(10), 1.0)
    noise = dist.LogNormal(-1.0, 1.0)
    return {
        "alpha": rate,
        "beta": encounter,
        "gamma": rate,
        "delta": encounter,
        "hare0": initial,
        "lynx0": initial,
        "sd_hare": noise,
        "sd_lynx": noise,
    }


def model(data: Any) -> imis.ODEModel:
    return imis.ODEModel(
        prior=prior(),
        vector_field=vector_field,
        initial_state=lambda p: {"hare": p["hare0"], "lynx": p["lynx0"]},
        observe=lambda t, y, p: {s: dist.LogNormal(jnp.log(y[s]), p[f"sd_{s}"]) for s in y},
        data=data,
    )
