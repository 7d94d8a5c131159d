"""An earlier fit, in the coordinates of the present one."""

from typing import Any, NamedTuple

import numpy as np

from imisjax.evaluation.target import Points, Target
from imisjax.results.result import Result

_MOST_MODES, _MOST_DRAWS = 32, 4000


class Start(NamedTuple):
    """What lies outside the new prior is left out."""

    modes: Points
    draws: Points
    mode_of_draw: np.ndarray


def start_from(target: Target, earlier: Any) -> Start:
    if not isinstance(earlier, Result):
        raise TypeError(
            f"start must be a result of sample() or load(), not a {type(earlier).__name__}."
        )
    for p in target.layout.parameters:
        if p.name not in earlier.draws or earlier.draws[p.name].shape[1:] != p.shape:
            raise ValueError(
                f'start has no parameter "{p.name}" of shape {p.shape}. It has: '
                f"{', '.join(earlier.draws)}. Pass a fit of the same parameters, or no start."
            )
    modes = earlier.modes[:_MOST_MODES]
    tops = {name: np.array([mode.location[name] for mode in modes]) for name in earlier.draws}
    draws = {name: values[:_MOST_DRAWS] for name, values in earlier.draws.items()}
    x = target.from_points({name: np.concatenate([tops[name], draws[name]]) for name in tops})
    inside = np.isfinite(x).all(1)
    kept, owner = inside[: len(modes)], earlier.draw_modes[:_MOST_DRAWS]
    usable = inside[len(modes) :] & np.isin(owner, np.flatnonzero(kept))
    return Start(
        x[: len(modes)][kept], x[len(modes) :][usable], (np.cumsum(kept) - 1)[owner[usable]]
    )
