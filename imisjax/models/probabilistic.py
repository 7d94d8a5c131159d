"""Models written in NumPyro's own language."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro import handlers
from numpyro.distributions.transforms import AffineTransform, Transform
from numpyro.primitives import Messenger

from imisjax.models.base import require_callable
from imisjax.models.explicit import Model
from imisjax.models.prior import Point, Prior, Visit, bijection


class _Walk(Messenger):
    """Hands each unobserved site to `visit`."""

    def __init__(self, visit: Visit) -> None:
        super().__init__()
        self.visit = visit

    def process_message(self, site: dict[str, Any]) -> None:
        name = site["name"]
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(f'The plate "{name}" subsamples. Remove its subsample_size.')
        if site["type"] != "sample" or site["value"] is not None:
            return
        if site["scale"] is not None or isinstance(site["fn"], dist.MaskedDistribution):
            raise ValueError(
                f'The unobserved site "{name}" is scaled or masked, so its prior is not a '
                "distribution. Scale or mask the observed sites alone."
            )
        d = site["fn"]
        if sample_shape := site["kwargs"].get("sample_shape"):
            d = d.expand_by(sample_shape)
        site["value"] = self.visit(name, d, _standardiser(d) or bijection(name, d))


def _standardiser(d: dist.Distribution) -> Transform | None:
    """For a location-scale prior whose scale is itself a parameter, the non-centring map.

    Sampling (value - location) / scale takes the funnel out of a hierarchical prior.
    """
    while isinstance(d, dist.ExpandedDistribution | dist.Independent):
        d = d.base_dist
    families = dist.Normal | dist.StudentT | dist.Cauchy | dist.Laplace | dist.Logistic
    if isinstance(d, families) and isinstance(d.scale, jax.core.Tracer):
        return AffineTransform(d.loc, d.scale)
    return None


def from_numpyro(model_fn: Callable[..., Any], *args: Any, **kwargs: Any) -> Model:
    """A `Model` from a NumPyro model and the arguments to call it with.

    Unobserved sample sites are the parameters. Observed sites and factors are the likelihood.
    """
    require_callable(model_fn=model_fn)

    def walk(visit: Visit) -> None:
        with _Walk(visit):
            model_fn(*args, **kwargs)

    def log_likelihood(p: Point) -> Array:
        sites = handlers.trace(handlers.substitute(model_fn, data=p)).get_trace(*args, **kwargs)
        total = jnp.zeros(())
        for name, site in sites.items():
            if site["type"] == "sample" and name not in p:
                scale = np.ones(()) if site["scale"] is None else site["scale"]
                total += jnp.sum(scale * site["fn"].log_prob(site["value"]))
        return total

    prior: Any = Prior(walk)
    return Model(prior, log_likelihood)
