"""The plague at Eyam in 1666: an SIR model whose initial number of cases is an integer."""

from typing import Any

import numpyro.distributions as dist

import imisjax as imis

VILLAGERS = 261
PAPER_METHODS = {
    "imis": imis.IMIS(n_initial=3000),
    "opt": imis.Opt(n_initial=3000, n_starts=3),
    "shopt": imis.ShOpt(
        n_initial=3000, n_starts=3, strategies=[imis.strategies.Conditional("I0", range(1, 11))]
    ),
}


def vector_field(t: Any, y: dict[str, Any], p: dict[str, Any]) -> dict[str, Any]:
    infections = p["beta"] * y["S"] * y["I"]
    deaths = p["alpha"] * y["I"]
    return {"S": -infections, "I": infections - deaths, "R": deaths}


def model(data: Any) -> imis.ODEModel:
    return imis.ODEModel(
        prior={
            "alpha": dist.Gamma(1.0, 1.0),
            "beta": dist.Gamma(1.0, 1.0),
            "I0": dist.Binomial(VILLAGERS, 5 / VILLAGERS),
        },
        vector_field=vector_field,
        initial_state=lambda p: {"S": VILLAGERS - p["I0"], "I": p["I0"], "R": 0.0},
        observe=lambda t, y, p: {s: dist.Binomial(VILLAGERS, y[s] / VILLAGERS) for s in "IR"},
        data=data,
        t0=0.0,
    )
