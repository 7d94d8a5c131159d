"""Building blocks for simulators, several times faster under `vmap` on a CPU than JAX's own."""

from imisjax.numerics.counts import binomial, normal, poisson, quantiles, uniform

__all__ = ["binomial", "normal", "poisson", "quantiles", "uniform"]
