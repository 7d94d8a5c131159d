"""Building blocks for simulators, several times faster under `vmap` on a CPU than JAX's own."""

from imisjax.numerics.counts import (
    binomial,
    euler_multinomial,
    gamma,
    gamma_noise,
    normal,
    poisson,
    quantiles,
    uniform,
)

__all__ = [
    "binomial", "euler_multinomial", "gamma", "gamma_noise", "normal", "poisson", "quantiles",
    "uniform",
]  # fmt: skip
