"""An earlier fit, in the coordinates of the present one."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from imisjax.evaluation.target import Points, Target
from imisjax.results.fit import Fit
from imisjax.results.result import Result
from imisjax.tables.tabulation import flat_columns

_MOST_MODES = 32
_MOST_DRAWS = 4000


class Start(NamedTuple):
    """What lies outside the new prior is left out."""

    modes: Points
    draws: Points
    mode_of_draw: np.ndarray


def start_from(target: Target, earlier: Any) -> Start:
    if isinstance(earlier, Mapping):
        return _from_estimates(target, earlier)
    if not isinstance(earlier, Result | Fit):
        raise TypeError(
            "start must be values by name, or a result of sample(), optimize() or load(), not a "
            f"{type(earlier).__name__}."
        )
    require_parameters(target, earlier, "start")
    if isinstance(earlier, Fit):
        return _from_fit(target, earlier)
    modes = earlier.modes[:_MOST_MODES]
    tops = {name: np.array([mode.location[name] for mode in modes]) for name in earlier.draws}
    draws = {name: values[:_MOST_DRAWS] for name, values in earlier.draws.items()}
    x = target.from_points({name: np.concatenate([tops[name], draws[name]]) for name in tops})
    inside = np.isfinite(x).all(1)
    kept = inside[: len(modes)]
    owner = earlier.draw_modes[:_MOST_DRAWS]
    usable = inside[len(modes) :] & np.isin(owner, np.flatnonzero(kept))
    return Start(
        x[: len(modes)][kept], x[len(modes) :][usable], (np.cumsum(kept) - 1)[owner[usable]]
    )


def require_parameters(target: Target, earlier: Result | Fit, argument: str) -> None:
    for p in target.layout.parameters:
        if (known := earlier.prior_draws.get(p.name)) is None or known.shape[1:] != p.shape:
            raise ValueError(
                f'{argument} has no parameter "{p.name}" of shape {p.shape}. It has: '
                f"{', '.join(earlier.prior_draws)}. Pass a fit of the same parameters."
            )


def _from_estimates(target: Target, given: Mapping[str, Any]) -> Start:
    point = target.to_points(target.centre[None])
    for name, value in given.items():
        if name not in point:
            raise ValueError(f'start gives "{name}", but the parameters are: {", ".join(point)}.')
        point[name] = np.asarray(value, float)[None]
    x = target.from_points(point)
    for name, place in target.layout.free_slices.items():
        if not np.isfinite(x[0, place]).all():
            raise ValueError(f'start puts "{name}" outside its prior, or on its edge. Move it in.')
    return Start(x, x[:0], np.empty(0, int))


def _from_fit(target: Target, fit: Fit) -> Start:
    """The best end at each of its highest values."""
    heights = fit.starts["log_likelihood"]
    rows = np.flatnonzero(np.isfinite(heights) & ~heights.round(1).duplicated())[:_MOST_MODES]
    labels = flat_columns({p.name: fit.prior_draws[p.name] for p in target.layout.parameters})
    values = np.column_stack([fit.column(label)[rows] for label in labels]).astype(float)
    x = target.from_points(target.layout.unpack(values))
    x = x[np.isfinite(x).all(1)]
    return Start(x, x[:0], np.empty(0, int))
