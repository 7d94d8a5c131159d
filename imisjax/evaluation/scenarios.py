"""Futures of one fit under different changes, which share their draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from imisjax.evaluation.likelihood import require_model
from imisjax.evaluation.prediction import Prediction, index_of, predicted, simulate
from imisjax.models.base import AbstractModel, require_count
from imisjax.models.capabilities import Changed
from imisjax.tables import calendar
from imisjax.tables.tabulation import flat_columns, summarise

_HUB_LEVELS = np.array([0.01, 0.025, *(np.arange(1, 20) / 20), 0.975, 0.99])
_FITTED_DRAWS = 1000


@dataclass(frozen=True, eq=False)
class Scenarios(Mapping[str, Prediction]):
    """A `Prediction` for each scenario, by name. Draw `i` of each has the same parameters.

    Attributes:
        predictions: In the order given. The first is the baseline.
        data: The fitted experiment's times, and its observed columns.
        origin: The date of time 0, or None.
    """

    predictions: dict[str, Prediction]
    data: tuple[np.ndarray, dict[str, np.ndarray]]
    origin: Any

    def __getitem__(self, name: str) -> Prediction:
        return self.predictions[name]

    def __iter__(self) -> Any:
        return iter(self.predictions)

    def __len__(self) -> int:
        return len(self.predictions)

    def totals(self, column: str) -> dict[str, np.ndarray]:
        """By scenario, the draws of an observed column or an output, without noise, summed over
        the times. Ask for times that are one reporting interval apart."""
        found = {}
        for name, prediction in self.items():
            known = prediction.outputs | prediction.observables
            if column not in known:
                raise ValueError(f'There is no column "{column}". There are: {", ".join(known)}.')
            found[name] = known[column].sum(1)
        return found

    def averted(self, column: str) -> pd.DataFrame:
        """A summary of the baseline's total less each other scenario's, draw by draw. A column of
        groups has a row for their sum, and one for each."""
        (_, baseline), *others = self.totals(column).items()
        if not others:
            raise ValueError("There is only the baseline. Give scenarios() a second scenario.")
        gaps = {name: (baseline - own).reshape(len(own), -1).sum(1) for name, own in others}
        each = flat_columns({name: baseline - own for name, own in others})
        return summarise(gaps | each).rename_axis("scenario")

    def to_hub(self, location: str | None = None, groups: Sequence[str] = ()) -> pd.DataFrame:
        """The 23 usual quantiles of each observed column, with its noise, in the long layout of the
        forecast and scenario hubs. `horizon` counts the times after the last of the data.

        Args:
            location: For a column of that name.
            groups: The names for an `age_group` column, if the observed columns are arrays.
        """
        times = next(iter(self.values())).times
        seen_at, columns = self.data
        is_seen = np.any([~np.isnan(c).reshape(len(c), -1).all(1) for c in columns.values()], 0)
        last = seen_at[is_seen].max()
        distinct = np.unique(times)
        horizon = distinct.searchsorted(times) + 1 - (distinct <= last).sum()
        tables = []
        for scenario, prediction in self.items():
            for target, draws in prediction.observations.items():
                for group, own in _by_group(target, draws, groups).items():
                    quantiles = np.nanquantile(own, _HUB_LEVELS, 0, method="inverted_cdf")
                    table = {
                        "origin_date": self._as_dates([last])[0],
                        "scenario_id": scenario,
                        "target": target,
                        "horizon": horizon.repeat(len(_HUB_LEVELS)),
                        "target_end_date": self._as_dates(times).repeat(len(_HUB_LEVELS)),
                        "location": location,
                        "age_group": group,
                        "output_type": "quantile",
                        "output_type_id": np.tile(_HUB_LEVELS, len(times)),
                        "value": quantiles.T.ravel(),
                    }
                    tables.append(pd.DataFrame(table))
        whole = pd.concat(tables, ignore_index=True)
        return whole.drop(columns=[k for k in ("location", "age_group") if whole[k].isna().all()])

    def _as_dates(self, times: Any) -> Any:
        return (
            np.asarray(times) if self.origin is None else calendar.as_calendar(times, self.origin)
        )


def _by_group(target: str, draws: np.ndarray, groups: Sequence[str]) -> dict[Any, np.ndarray]:
    if draws.ndim == 2:
        return {None: draws}
    cells = np.moveaxis(draws.reshape(*draws.shape[:2], -1), 2, 0)
    if len(groups) not in (0, len(cells)):
        raise ValueError(f'"{target}" has {len(cells)} groups. Give groups= as many names.')
    return dict(zip(list(groups) or map(str, range(len(cells))), cells, strict=True))


def scenarios(
    model: AbstractModel,
    result: Any,
    changes: Mapping[str, Mapping[Any, Mapping[str, Any]]],
    times: Any,
    *,
    experiment: int | str = 0,
    n_draws: int | None = None,
    seed: int = 0,
) -> Scenarios:
    """Predict a fitted experiment under several sets of changes, with the same draws and noise.

    Args:
        model: An `ODEModel`.
        result: Its `Result` or `Fit`.
        changes: By scenario, `{time or date: {name: value}}`, or `{}` for none. The first is the
            baseline. A name is a parameter or a covariate, whose value may be a function of the
            fitted `p`; or a state, as in `Experiment`.
        times: Or dates.
        experiment: Which of the model's, by name or number.
        n_draws: Use only the first so many draws. A `Fit` gives 1,000 by default.
        seed: Seeds the noise, and the further steps of random walks.
    """
    require_model(model)
    if (courses := model.time_courses) is None or model.particle_filter:
        raise TypeError(f"Scenarios are for an ODEModel, and not a {type(model).__name__}.")
    if not (
        isinstance(changes, Mapping)
        and changes
        and all(isinstance(c, Mapping) for c in changes.values())
    ):
        raise TypeError(
            'changes must map names to changes, as in {"open": {}, "shut": {60: {"beta": 0.1}}}.'
        )
    if n_draws is not None:
        require_count(n_draws=n_draws)
    n = n_draws or (_FITTED_DRAWS if hasattr(result, "point") else None)
    base = index_of(courses, experiment)
    predictions = {
        name: predicted(
            simulate(model, result, Changed(base, own) if own else base, times, n, seed)
        )
        for name, own in changes.items()
    }
    return Scenarios(predictions, courses.observed(base), courses.origins[base])
