"""Models written in NumPyro's own language."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro import handlers
from numpyro.distributions.transforms import AffineTransform
from numpyro.primitives import Messenger

from imisjax.models.base import Recipe, block_for, require_callable
from imisjax.models.capabilities import Program, Replicates
from imisjax.models.derived import Derived
from imisjax.models.distributions import exact_censoring
from imisjax.models.explicit import Model
from imisjax.models.priors.charts import Chart, chart_for
from imisjax.models.priors.prior import Layout, Point, Prior, Visit
from imisjax.numerics.newton import newton
from imisjax.tracing.lapack import one_matrix_at_a_time
from imisjax.tracing.traced import KEY_DATA, Traced, array_shape, as_key, trace_for_later

Hint = tuple[Any, Any]
"""A normal approximation to a site's likelihood: its precision, and precision times mean."""


def from_numpyro(model_fn: Callable[..., Any], *args: Any, **kwargs: Any) -> Model:
    """A `Model` from a NumPyro model and the arguments to call it with.

    Unobserved sample sites are the parameters. Observed sites and factors are the likelihood.
    Deterministic sites become derived quantities.
    A hierarchy may be written centred or not: its funnel is taken out either way.
    """
    require_callable(model_fn=model_fn)
    hints: dict[str, Hint] = {}
    nested: set[str] = set()
    recorded: dict[str, None] = {}
    data: dict[str, np.ndarray] = {}

    def sites_at(p: Point) -> dict[str, Any]:
        return handlers.trace(handlers.substitute(model_fn, data=p)).get_trace(*args, **kwargs)

    def log_likelihood(p: Point) -> Array:
        total = jnp.zeros(())
        for name, site in sites_at(p).items():
            if site["type"] == "sample" and name not in p:
                total += jnp.sum(_log_likelihood_at(site))
                if not any(isinstance(v, jax.core.Tracer) for v in (site["value"], _mask(site))):
                    data[name] = (
                        np.where(_mask(site), site["value"], np.nan)
                        if np.shape(_mask(site)) == np.shape(site["value"])
                        else np.array(site["value"])
                    )
            elif site["type"] == "deterministic":
                recorded[name] = None
        return total

    def walk(visit: Visit) -> None:
        with _Walk(visit, hints, nested):
            model_fn(*args, **kwargs)

    model = _FromNumPyro(Prior(walk), log_likelihood)
    if nested and model.hessian() is not None:
        hints |= _hints(model, log_likelihood, nested)
        model = _FromNumPyro(Prior(walk), log_likelihood)
    model.recipe = Recipe(from_numpyro, model_fn, *args, **kwargs)
    model.data = list(data.values())
    widths = array_shape(model.prior.layout.n_values), KEY_DATA
    with exact_censoring():
        model.sites = trace_for_later(partial(_observed, model.prior.layout, sites_at), *widths)
    if recorded:
        model.derived = Derived(
            lambda p: {k: s["value"] for k, s in sites_at(p).items() if k in recorded}, model.prior
        )
    return model


def _log_likelihood_at(site: dict[str, Any]) -> Array:
    scale = 1 if site["scale"] is None else site["scale"]
    return scale * site["fn"].log_prob(jnp.asarray(site["value"]))


def _mask(site: dict[str, Any]) -> Any:
    """Which of an observed site's terms count."""
    d = site["fn"]
    mask = True
    while isinstance(d, dist.MaskedDistribution | dist.ExpandedDistribution):
        mask = mask & getattr(d, "_mask", True)
        d = d.base_dist
    return mask


def _observed(
    layout: Layout, sites_at: Callable[[Point], dict[str, Any]], values: Array, seed: Array
) -> tuple[Replicates, bool]:
    p = layout.unpack(values)
    found = Replicates({}, {}, {}, {})
    for i, (name, site) in enumerate(sites_at(p).items()):
        if site["type"] == "sample" and name not in p:
            found.log_likelihood[name] = terms = _log_likelihood_at(site)
            found.mask[name] = jnp.broadcast_to(_mask(site), terms.shape)
            if jnp.size(site["value"]):  # A factor has no data.
                key = jax.random.fold_in(as_key(seed), i)
                found.observed[name] = jnp.asarray(site["value"])
                found.drawn[name] = site["fn"].expand(terms.shape).sample(key)
    return found, False


class _FromNumPyro(Model):
    sites: Callable[[], Traced]
    data: list[np.ndarray]

    @property
    def observations(self) -> list[np.ndarray] | None:
        return self.data if any(part.size for part in self.data) else None

    def observed_sites(self) -> Program:
        traced = self.sites()
        widths = (array_shape(self.prior.layout.n_values), KEY_DATA)
        return Program(Traced.__call__, (traced,), widths, block_for(256, traced.largest))

    def __repr__(self) -> str:
        return super().__repr__().replace(type(self).__name__, "Model")


class _Walk(Messenger):
    """Hands each unobserved site to `visit`, and notes those whose scale is a parameter."""

    def __init__(self, visit: Visit, hints: dict[str, Hint], nested: set[str]) -> None:
        super().__init__()
        self.visit = visit
        self.hints = hints
        self.nested = nested
        self.row: int | None = None
        """The step of the `scan` that is being unrolled."""
        self.n_visited = 0

    def process_message(self, site: dict[str, Any]) -> None:
        if site["type"] == "control_flow" and site["fn"].__name__ == "scan_wrapper":
            site["value"] = self._unrolled(*site["args"])
        elif site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(f'The plate "{site["name"]}" subsamples. Remove its subsample_size.')
        elif site["type"] == "param" and site["value"] is None:
            raise ValueError(
                f'"{site["name"]}" is a numpyro.param, which has no prior. To fit it, make it a '
                "numpyro.sample. To fix it, give it a value with numpyro.handlers.substitute."
            )
        elif site["type"] == "sample" and site["value"] is None:
            site["value"] = self.visit(site["name"], self._chart(site), self.row)
            self.n_visited += 1

    def _chart(self, site: dict[str, Any]) -> Chart:
        name = site["name"]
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
            return chart_for(name, d)
        # Standardise by the site's approximate posterior given its parents. That is the
        # non-centred form where the data are weak, and the centred one where they are strong.
        self.nested.add(name)
        precision, pull = self.hints.get(name, (0.0, 0.0))
        if name in self.hints and self.row is not None:
            precision = precision[self.row]
            pull = pull[self.row]
        variance = inner.scale**2 / (1 + precision * inner.scale**2)
        mean = inner.loc + variance * (pull - precision * inner.loc)
        return Chart(d, AffineTransform(mean, jnp.sqrt(variance)))

    def _unrolled(self, body: Any, carry: Any, xs: Any, length: int | None, reverse: bool) -> Any:
        """What NumPyro's `scan` returns, if its body has parameters. If not, None: let it run."""
        if self.row is not None:
            raise ValueError(
                "A scan inside a scan with parameters cannot be fitted. Make it a loop."
            )
        length = length or len(jax.tree.leaves(xs)[0])
        outputs = {}
        before = self.n_visited
        try:
            for self.row in range(length)[:: -1 if reverse else 1]:
                carry, outputs[self.row] = body(carry, jax.tree.map(itemgetter(self.row), xs))
                if self.n_visited == before:
                    return None
        finally:
            self.row = None
        stacked = jax.tree.map(lambda *rows: jnp.stack(rows), *map(outputs.get, range(length)))
        return (length, None, carry), (SimpleNamespace(trace={}), stacked)


def _hints(
    model: Model, log_likelihood: Callable[[Point], Array], names: set[str]
) -> dict[str, Hint]:
    """The likelihood's slope and curvature in each named site, near a posterior mode.

    They only choose the sampler's coordinates, so a poor guess cannot bias the answer.
    """
    prior = model.prior
    layout = model.prior.layout
    program = model.hessian()
    assert program is not None
    quadratic = jax.jit(one_matrix_at_a_time(jax.vmap(program.function, (None, 0))))
    start = np.zeros((1, layout.dimension))
    if layout.n_integers:
        start[0] = jax.jit(prior.draw)(np.zeros(2, np.uint32))
    free = np.arange(layout.dimension) >= layout.n_integers

    def at(x: np.ndarray, _: np.ndarray) -> Any:
        return tuple(np.array(part, float) for part in quadratic(program.attempts[0], x)[0])

    def of_values(values: Array) -> Array:
        return log_likelihood(layout.unpack(values))

    @jax.jit
    @one_matrix_at_a_time
    def expand(x: Array) -> tuple[Array, Array]:
        values = prior.constrain(x)[0]
        precision = jnp.maximum(-jnp.diag(jax.hessian(of_values)(values)), 0)
        return precision, jax.jacfwd(of_values)(values) + precision * values

    mode = newton(at, start, 1.0 * free, max_iterations=200, tolerance=0.01).x[0]
    precision, pull = np.nan_to_num(np.array(expand(mode)), posinf=0, neginf=0)
    precisions = layout.unpack(precision)
    pulls = layout.unpack(pull * (precision > 0))
    return {name: (precisions[name], pulls[name]) for name in names}
