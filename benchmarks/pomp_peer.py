"""pypomp's filter on `consett`, with its own fast binomial. It runs in pypomp's environment."""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from jax.scipy.stats import nbinom
from pypomp.random import fast_binomial

PARTICLES, REPEATS, STEPS = 1024, 32, 294


def rinit(theta_, key, covars, t0):
    return {"S": jnp.round(38000 * theta_["eta"]), "I": 1.0, "R": 0.0}


def rproc(X_, theta_, key, covars, t, dt):
    one, other = jax.random.split(key)
    infected = fast_binomial(one, X_["S"], 1 - jnp.exp(-theta_["beta"] * X_["I"] * dt / 38000))
    removed = fast_binomial(other, X_["I"], 1 - jnp.exp(-theta_["gamma"] * dt))
    return {"S": X_["S"] - infected, "I": X_["I"] + infected - removed, "R": X_["R"] + removed}


def dmeas(Y_, X_, theta_, covars, t):
    return nbinom.logpmf(Y_["cases"], 10.0, 10 / (10.1 + theta_["rho"] * X_["R"]))


cases = pd.read_csv(sys.argv[1]).head(42).astype(float).set_index("week")
point = pypomp.PompParameters({"beta": 23.8, "gamma": 0.83, "eta": 0.057, "rho": 0.39})
model = pypomp.Pomp(
    cases, point, ["S", "I", "R"], 0.0, rinit, rproc, dmeas=dmeas, nstep=7, accumvars=["R"]
)
for seed in range(2):  # The first compiles.
    began = time.process_time()
    model.pfilter(PARTICLES, key=jax.random.key(seed), reps=REPEATS)
    mean = float(np.mean(model.results_history[-1].logLiks))
print(
    json.dumps({"each": (time.process_time() - began) / PARTICLES / REPEATS / STEPS, "mean": mean})
)
