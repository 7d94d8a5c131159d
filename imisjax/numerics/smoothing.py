"""Local-polynomial smoothing (Fan and Gijbels, 1996)."""

import numpy as np
from jaxtyping import Float

Series = Float[np.ndarray, " n"]
_DEGREE = 2
_MAX_POINTS = 256


def local_polynomial(times: Series, values: Series, at: Series) -> tuple[Series, Series]:
    """A local quadratic's value and slope at `at`, with a cross-validated bandwidth."""
    times, values = _binned(times, values)
    span = times[-1] - times[0]
    bandwidths = np.geomspace(0.6 * span / len(times), span / 3, 12)
    errors = [
        np.mean((_fit(times, values, times, h, leave_out=True)[0] - values) ** 2)
        for h in bandwidths
    ]
    return _fit(times, values, at, bandwidths[np.argmin(errors)])


def _binned(times: Series, values: Series) -> tuple[Series, Series]:
    """Averages over repeated times, and over neighbours in a long series."""
    distinct, rank = np.unique(times, return_inverse=True)
    bins = rank * min(len(distinct), _MAX_POINTS) // len(distinct)
    counts = np.bincount(bins)
    return np.bincount(bins, times) / counts, np.bincount(bins, values) / counts


def _fit(
    times: Series, values: Series, at: Series, bandwidth: float, leave_out: bool = False
) -> tuple[Series, Series]:
    lags = times - at[:, None]
    # Where the data are sparse, widen the window until it holds enough points.
    enough = np.partition(abs(lags), _DEGREE + 1, axis=1)[:, _DEGREE + 1]
    width = np.maximum(bandwidth, enough / 2)
    u = lags / width[:, None]
    kernel = np.exp(-0.5 * u**2) * ~(leave_out & (lags == 0))
    design = np.stack([np.ones_like(u), u, u * u], axis=-1)
    weighted = design.mT * kernel[:, None]
    normal = weighted @ design + 1e-12 * np.eye(_DEGREE + 1)
    coefficients = np.linalg.solve(normal, (weighted @ values)[..., None])[..., 0]
    return coefficients[:, 0], coefficients[:, 1] / width
