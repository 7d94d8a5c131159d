"""Lynx and hare as plain SciPy code, for the benchmarks and tests of `BlackBoxModel`."""

import time
import warnings

import numpy as np
from scipy.integrate import odeint


def log_likelihood_for(table, seconds=0.0):
    """A closure over the data. It keeps a core busy for at least `seconds`."""
    times, logs = table["time"].to_numpy(), np.log(table[["hare", "lynx"]].to_numpy())

    def log_likelihood(p):
        done = time.thread_time() + seconds
        alpha, beta, gamma, delta = p["alpha"], p["beta"], p["gamma"], p["delta"]

        def field(y, t):
            return (alpha - beta * y[1]) * y[0], (delta * y[0] - gamma) * y[1]

        with warnings.catch_warnings():
            warnings.simplefilter("error")  # odeint only warns when it fails.
            states = odeint(field, [p["hare0"], p["lynx0"]], times, rtol=1e-6, atol=1e-9)
            sd = np.array([p["sd_hare"], p["sd_lynx"]])
            terms = (
                -0.5 * ((logs - np.log(states)) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi)) - logs
            )
        while time.thread_time() < done:
            pass
        return terms.sum()

    return log_likelihood
