"""FitzHugh-Nagumo with its three constants, two noise variances and initial state unknown."""

from typing import Any

import numpyro.distributions as dist

import imisjax as imis

PAPER_METHODS = {
    "imis": imis.IMIS(),
    "opt": imis.Opt(n_starts=90),
    "shopt": imis.ShOpt(n_starts=30),
}


def vector_field(t: Any, y: dict[str, Any], p: dict[str, Any]) -> dict[str, Any]:
    return {
        "V": p["c"] * (y["V"] - y["V"] ** 3 / 3 + y["R"]),
        "R": -(y["V"] - p["a"] + p["b"] * y["R"]) / p["c"],
    }


def model(data: Any) -> imis.ODEModel:
    return imis.ODEModel(
        prior={
            "a": dist.Normal(0, 0.4),
            "b": dist.Normal(0, 0.4),
            "c": dist.Normal(14, 2),
            "var_V": dist.InverseGamma(3.0, 3.0),
            "var_R": dist.InverseGamma(3.0, 3.0),
            "V0": dist.Normal(-1, 0.5),
            "R0": dist.Normal(1, 0.5),
        },
        vector_field=vector_field,
        initial_state=lambda p: {"V": p["V0"], "R": p["R0"]},
        observe=lambda t, y, p: {s: dist.Normal(y[s], p[f"var_{s}"] ** 0.5) for s in y},
        data=data,
        t0=0.0,
    )
