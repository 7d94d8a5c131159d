"""Models written in NumPyro's own language."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro import handlers
from numpyro.distributions.transforms import AffineTransform
from numpyro.primitives import Messenger

from imisjax.models.base import require_callable
from imisjax.models.explicit import Model
from imisjax.models.prior import Point, Prior, Visit, bijection
from imisjax.numerics.newton import newton

Hint = tuple[Any, Any]
"""A normal approximation to a site's likelihood: its precision, and precision times mean."""


def from_numpyro(model_fn: Callable[..., Any], *args: Any, **kwargs: Any) -> Model:
    """A `Model` from a NumPyro model and the arguments to call it with.

    Unobserved sample sites are the parameters. Observed sites and factors are the likelihood.
    A hierarchy may be written centred or not: its funnel is taken out either way.
    """
    require_callable(model_fn=model_fn)
    hints: dict[str, Hint] = {}
    nested: set[str] = set()

    def log_likelihood(p: Point) -> Array:
        sites = handlers.trace(handlers.substitute(model_fn, data=p)).get_trace(*args, **kwargs)
        total = jnp.zeros(())
        for name, site in sites.items():
            if site["type"] == "sample" and name not in p:
                scale = 1 if site["scale"] is None else site["scale"]
                total += jnp.sum(scale * site["fn"].log_prob(jnp.asarray(site["value"])))
        return total

    def walk(visit: Visit) -> None:
        with _Walk(visit, hints, nested):
            model_fn(*args, **kwargs)

    model = Model(Prior(walk), log_likelihood)
    if nested and model.hessian() is not None:
        hints |= _hints(model, log_likelihood, nested)
        model = Model(Prior(walk), log_likelihood)
    return model


class _Walk(Messenger):
    """Hands each unobserved site to `visit`, and notes those whose scale is a parameter."""

    def __init__(self, visit: Visit, hints: dict[str, Hint], nested: set[str]) -> None:
        super().__init__()
        self.visit, self.hints, self.nested = visit, hints, nested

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
        d = inner = site["fn"]
        if sample_shape := site["kwargs"].get("sample_shape"):
            d = d.expand_by(sample_shape)
        while isinstance(inner, dist.ExpandedDistribution | dist.Independent):
            inner = inner.base_dist
        families = dist.Normal | dist.StudentT | dist.Cauchy | dist.Laplace | dist.Logistic
        if not (isinstance(inner, families) and isinstance(inner.scale, jax.core.Tracer)):
            site["value"] = self.visit(name, d, bijection(name, d))
            return
        # Standardise by the site's approximate posterior given its parents. That is the
        # non-centred form where the data are weak, and the centred one where they are strong.
        self.nested.add(name)
        precision, pull = self.hints.get(name, (0.0, 0.0))
        variance = inner.scale**2 / (1 + precision * inner.scale**2)
        mean = inner.loc + variance * (pull - precision * inner.loc)
        site["value"] = self.visit(name, d, AffineTransform(mean, jnp.sqrt(variance)))


def _hints(
    model: Model, log_likelihood: Callable[[Point], Array], names: set[str]
) -> dict[str, Hint]:
    """The likelihood's slope and curvature in each named site, near a posterior mode.

    They only choose the sampler's coordinates, so a poor guess cannot bias the answer.
    """
    prior, layout, program = model.prior, model.prior.layout, model.hessian()
    assert program is not None
    quadratic = jax.jit(jax.vmap(program.function, (None, 0)))
    start = np.zeros((1, layout.dimension))
    if layout.n_integers:
        start[0] = jax.jit(prior.draw)(np.zeros(2, np.uint32))
    free = np.arange(layout.dimension) >= layout.n_integers

    def at(x: np.ndarray, _: np.ndarray) -> Any:
        return tuple(np.array(part, float) for part in quadratic(program.attempts[0], x))

    def of_values(values: Array) -> Array:
        return log_likelihood(layout.unpack(values))

    @jax.jit
    def expand(x: Array) -> tuple[Array, Array]:
        values = prior.constrain(x)[0]
        precision = jnp.maximum(-jnp.diag(jax.hessian(of_values)(values)), 0)
        return precision, jax.jacfwd(of_values)(values) + precision * values

    mode = newton(at, start, 1.0 * free, max_iterations=200, tolerance=0.01).x[0]
    precision, pull = np.nan_to_num(np.array(expand(mode)), posinf=0, neginf=0)
    precisions, pulls = layout.unpack(precision), layout.unpack(pull * (precision > 0))
    return {name: (precisions[name], pulls[name]) for name in names}
