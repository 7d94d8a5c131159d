"""Profile likelihoods, and their confidence intervals."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor

import numpy as np
import pandas as pd
from scipy.special import chdtri

from imisjax.evaluation.derived import deriving
from imisjax.evaluation.likelihood import require_model
from imisjax.evaluation.target import Points, Target
from imisjax.models.base import AbstractModel
from imisjax.results.best import Best
from imisjax.results.fit import Fit
from imisjax.results.profiles import Profiles
from imisjax.results.result import Result
from imisjax.running.setting import budget_of, setting
from imisjax.search.earlier import require_parameters
from imisjax.search.objective import Objective
from imisjax.search.profiles import BETTER, Quantities, Walk, walk_profiles
from imisjax.tables.tabulation import flat_columns

_FAR = 1e4
"""Times the prior's spread: how far out a quantity must stay positive, to be walked in logs."""
_WIDE = 4.0
"""Times the prior's spread: how far out a quantity's extremes are looked for."""


def profile_likelihood(
    model: AbstractModel,
    fit: Fit | Result,
    names: Sequence[str] | str | None = None,
    *,
    level: float = 0.95,
    max_seconds: float | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Profiles:
    """For each value of a quantity, the highest likelihood over all the other parameters.

    An interval holds the values that a likelihood-ratio test does not reject. Where the fit found
    several optima that are nearly as good, it spans them all, and the curve shows the gaps.

    Args:
        model: Any model whose likelihood is not a random estimate.
        fit: From `optimize`. A `Result` gives its best point.
        names: Parameters or derived quantities, such as `"k"` or `"x[2]"`. Defaults to all the
            parameters.
        level: The confidence level.
        max_seconds: End after this time. A side that was not finished is NaN.
        executor: As for `sample`.
        progress: As for `sample`.
    """
    require_model(model)
    if (best := fit if isinstance(fit, Fit) else getattr(fit, "best", None)) is None:
        raise TypeError(f"fit must be what optimize() returned, not a {type(fit).__name__}.")
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
    if model.random_likelihood:
        raise ValueError(
            "This model's likelihood is a random estimate, which is too rough to profile. Use "
            "sample(), whose intervals are exact."
        )
    budget = budget_of(None, max_seconds)
    rng = np.random.default_rng(0)
    with setting(model, "profile_likelihood", progress, executor) as (line, workers):
        objective = Objective.of(
            Target(model.tuned_as(fit.settings), budget, workers), "likelihood"
        )
        require_parameters(target := objective.exact, fit, "fit")
        x = target.from_points({k: np.asarray(v)[None] for k, v in best.point.items()})
        x = np.where(np.isinf(x), 6 * np.sign(x), x)
        if not np.isfinite(at_the_fit := objective.log_likelihood(x, objective.value(x, rng))[0]):
            raise ValueError("The model is impossible at the fit's point. Pass this model's fit.")
        target = target.with_checked_derivatives(x)
        fall = chdtri(1, 1 - level) / 2
        labels, of = _quantities(target, x, names)
        walks, x_top, top = walk_profiles(
            target,
            of,
            x[0],
            _other_optima(target, fit, fall),
            fall,
            lambda x: objective.log_likelihood(x, objective.value(x, rng)),
            rng,
            line.mention,
        )
        point = target.layout.one(target.constrain(x_top[None]).values[0])
        better = Best(point, top) if top > at_the_fit + BETTER else None
        ends = [[walk.end(top - fall) for walk in walks[side::2]] for side in (0, 1)]
        table = np.column_stack([of.at(x_top[None] if better else x)[0], *ends])
        table = np.where(of.in_logs[:, None] & np.isfinite(table), np.exp(table), table)
        intervals = pd.DataFrame(table, pd.Index(labels, name="name"), ["estimate", "low", "high"])
        curves = {
            label: _curve(target, walks[2 * i], walks[2 * i + 1], of.in_logs[i])
            for i, label in enumerate(labels)
        }
    notes = list(_warnings(intervals, better, at_the_fit))
    return Profiles(
        intervals, curves, level, float(top), float(top - fall), better, notes, budget.spent
    )


def _other_optima(target: Target, fit: Fit | Result, fall: float) -> Points:
    """A fit's ends that are nearly as good as its best, or a result's modes."""
    shapes = {p.name: p.shape for p in target.layout.parameters}
    if isinstance(fit, Fit):
        is_near = fit.starts["log_likelihood"].to_numpy() > fit.log_likelihood - fall
        scalars = flat_columns({name: np.zeros((1, *shape)) for name, shape in shapes.items()})
        values = np.column_stack([fit.column(scalar)[is_near] for scalar in scalars])
        points = target.layout.unpack(values.astype(float))
    else:
        points = {name: np.array([mode.location[name] for mode in fit.modes]) for name in shapes}
    x = target.from_points(points)
    return np.where(np.isinf(x), 6 * np.sign(x), x)


def _quantities(
    target: Target, x: Points, names: Sequence[str] | str | None
) -> tuple[list[str], Quantities]:
    layout = target.layout
    asked = [names] if isinstance(names, str) else names
    own = flat_columns(target.to_points(x))
    is_plain = asked is None or all(name in own or name in layout.shapes for name in asked)
    derive = (lambda _: {}) if is_plain else deriving(target.model)

    def named(x: Points) -> dict[str, np.ndarray]:
        values = target.constrain(x).values
        return layout.unpack(values) | derive(values)

    known = named(np.r_[x, target.prior_sample[:1000]])
    labels = list[str]()
    sample = flat_columns(known)
    for name in layout.shapes if asked is None else asked:
        if name not in known and name not in sample:
            raise ValueError(
                f'There is no parameter or derived quantity "{name}". There are: '
                f"{', '.join(known)}."
            )
        labels += flat_columns({name: known[name]}) if name in known else [name]
    if not (labels := list(dict.fromkeys(labels))):
        raise ValueError("names is empty. Name what to profile, or leave it out.")
    wholes = layout.free_labels[: target.n_integers]
    integer = np.array([wholes.index(label) if label in wholes else -1 for label in labels])
    # Far beyond the prior's bulk too, since a normal's support holds what its sample does not.
    far = target.centre + _FAR * (target.prior_sample[:1000] - target.centre) * target.continuous
    far = flat_columns(named(np.where(target.coordinates.logarithmic, target.centre, far)))
    in_logs = np.array([not (np.r_[sample[k], far[k]] <= 0).any() for k in labels]) & (integer < 0)

    def at(x: Points) -> np.ndarray:
        columns = flat_columns(named(x))
        g = np.column_stack([columns[label] for label in labels]).astype(float)
        with np.errstate(all="ignore"):
            return np.where(in_logs, np.log(g), g)

    low, high = np.nanquantile(at(target.prior_sample[:1000]), [0.16, 0.84], axis=0)
    spread = np.where(high > low, (high - low) / 2, 1.0)
    offsets = (target.prior_sample[:1000] - target.centre) * target.continuous
    wide = np.r_[target.prior_sample, target.prior_sample[:1000] + _WIDE * offsets]
    reached = at(wide[target.constrain(wide).log_prior > -np.inf])
    extremes = np.array([np.nanmin(reached, 0), np.nanmax(reached, 0)])
    return labels, Quantities(at, spread, in_logs, integer, extremes)


def _curve(target: Target, down: Walk, up: Walk, in_logs: bool) -> pd.DataFrame:
    g, value, x = (
        np.array(a[:0:-1] + b) for a, b in ((down.g, up.g), (down.value, up.value), (down.x, up.x))
    )
    columns = {"value": np.exp(g) if in_logs else g, "log_likelihood": value}
    for name, column in flat_columns(target.to_points(x)).items():
        columns[f"{name}_" if name in columns else name] = column
    return pd.DataFrame(columns)


def _warnings(intervals: pd.DataFrame, better: Best | None, at_the_fit: float) -> Iterator[str]:
    if better:
        yield (
            f"A profile came upon a better fit: log likelihood {better.log_likelihood:.3f}, "
            f"against {at_the_fit:.3f}. It is in .better. Optimize for longer, and profile again."
        )
    if len(unfinished := intervals.index[intervals.isna().any(axis=1)]):
        yield (
            f"The profiles of {', '.join(unfinished)} were not finished. Allow them longer. If "
            "they met a region where the model is impossible, state that region in the prior."
        )
