"""From the distributions that `observe` returns to log densities and residuals."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from imisjax.models.distributions import log_prob
from imisjax.models.observation.tables import Observations


class Regression(NamedTuple):
    """The observed cells as a least-squares problem, on each column's working scale."""

    cells: Any
    """Their places in the flattened table of rows by cells."""
    response: Any
    weight: Any
    """One over the column's spread, so that no column's units matter."""
    column: Any
    is_count: Any

    def as_tables(self, observations: Observations) -> tuple[np.ndarray, np.ndarray]:
        """The response and the weight as rows by cells, with zero where nothing was observed."""
        seen = list(observations.seen.values())
        tables = np.zeros((2, sum(mask.size for mask in seen)))
        tables[:, self.cells] = self.response, self.weight
        return tables[0].reshape(len(seen[0]), -1), tables[1].reshape(len(seen[0]), -1)


def as_regression(
    distributions: Mapping[str, dist.Distribution], observations: Observations
) -> Regression:
    responses = []
    weights = []
    counts = []
    for name in sorted(distributions):
        values = observations.values[name]
        seen = observations.seen[name]
        if _in_logs(distributions[name]):
            values = np.log(np.where(values > 0, values, np.nan))
            values, seen = np.nan_to_num(values), seen & np.isfinite(values)
        cells = np.ma.masked_array(values, ~seen).reshape(len(values), -1)
        spread = np.ma.filled(cells.std(0), 0)
        size = np.ma.filled(abs(cells).max(0), 0)
        spread = np.where(spread > 0, spread, np.where(size > 0, size, 1))
        responses.append(cells.data)
        counts += [bool(_working(distributions[name]).support.is_discrete)] * cells.shape[1]
        weights.append(seen.reshape(len(seen), -1) / spread)
    response = np.hstack(responses)
    weight = np.hstack(weights)
    places = np.flatnonzero(weight)
    column = places % weight.shape[1]
    return Regression(
        places, response.flat[places], weight.flat[places], column, np.array(counts)[column]
    )


def log_density(
    distributions: Mapping[str, dist.Distribution], row: Observations
) -> dict[str, Array]:
    """The log likelihood of each column in one row; zero where it is empty."""
    found = {}
    for name, d in distributions.items():
        while isinstance(d, dist.Independent):
            d = d.base_dist
        value = row.values[name]
        terms = log_prob(d, value.astype(int) if d.support.is_discrete else value)
        seen = row.seen[name].all(tuple(range(-d.event_dim, 0)))
        found[name] = jnp.where(seen, terms, 0)
    return found


def moments(distributions: Mapping[str, dist.Distribution], row: Observations) -> tuple[Array, ...]:
    """Each cell's centre and log spread on its working scale.

    Raises NotImplementedError for a distribution with no known centre.
    """
    cells: list[tuple[Array, ...]] = []
    for name in sorted(distributions):
        d = _working(distributions[name])
        if hasattr(d, "loc") and hasattr(d, "scale"):
            centre = d.loc
            log_spread = jnp.log(d.scale)
        else:
            # A count whose mean is near zero has almost no variance, yet tells us little.
            centre = d.mean
            log_spread = 0.5 * jnp.log(d.variance + 0.01 * d.support.is_discrete)
        shape = row.values[name].shape
        parts = centre, log_spread
        cells.append(tuple(jnp.broadcast_to(part, shape).ravel().astype(float) for part in parts))
    return tuple(jnp.concatenate(parts) for parts in zip(*cells, strict=True))


def noise_free(d: dist.Distribution) -> Array:
    """What would be observed without noise: a location, the median of a log-normal, or a mean."""
    inner = _working(d)
    try:
        centre = inner.loc if hasattr(inner, "loc") and hasattr(inner, "scale") else inner.mean
    except NotImplementedError:
        centre = jnp.nan
    return jnp.asarray(jnp.exp(centre) if _in_logs(d) else centre).astype(float)


def noise(d: dist.Distribution) -> tuple[Array, Array]:
    """The standard deviation on the working scale, and whether that is the log scale."""
    try:
        variance = _working(d).variance
    except NotImplementedError:
        variance = jnp.nan
    return jnp.sqrt(variance).astype(float), jnp.asarray(_in_logs(d))


def _working(d: dist.Distribution) -> Any:
    """The distribution on the scale on which residuals are taken."""
    return _innermost(d).base_dist if _in_logs(d) else _innermost(d)


def _innermost(d: dist.Distribution) -> Any:
    """`d` without expansion, masking or truncation."""
    while hasattr(d, "base_dist") and not isinstance(d, dist.TransformedDistribution):
        d = d.base_dist
    return d


def _in_logs(d: dist.Distribution) -> bool:
    """Whether `d` is the exponential of a family with a location and a scale."""
    d = _innermost(d)
    transforms = getattr(d, "transforms", [])
    is_exp = len(transforms) == 1 and isinstance(transforms[0], dist.transforms.ExpTransform)
    return is_exp and hasattr(d.base_dist, "loc") and hasattr(d.base_dist, "scale")
