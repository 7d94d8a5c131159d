"""FitzHugh-Nagumo with one unknown. The truth, c = 3, is 5.5 prior sds from the prior's mean."""

from typing import Any

import numpyro.distributions as dist

import imisjax as imis

NOISE_SD = 0.05**0.5
PAPER_METHODS = {
    "imis": imis.IMIS(),
    "opt": imis.Opt(n_starts=3),
    "shopt": imis.ShOpt(n_starts=30),
}


def vector_field(t: Any, y: dict[str, Any], p: dict[str, Any]) -> dict[str, Any]:
    return {
        "V": p["c"] * (y["V"] - y["V"] ** 3 / 3 + y["R"]),
        "R": -(y["V"] - 0.2 + 0.2 * y["R"]) / p["c"],
    }


def model(data: Any) -> imis.ODEModel:
    return imis.ODEModel(
        prior={"c": dist.Normal(14, 2)},
        vector_field=vector_field,
        initial_state=lambda p: {"V": -1.0, "R": 1.0},
        observe=lambda t, y, p: {name: dist.Normal(y[name], NOISE_SD) for name in y},
        data=data,
        t0=0.0,
    )
