"""A row of the parameter table as a prior on the linear scale, truncated at its bounds."""

import math
import sys
from collections.abc import Callable

import numpyro.distributions as dist
from numpyro.distributions.transforms import ExpTransform

from imisjax.formats.petab.tables import Row
from imisjax.models.priors.families import truncated

LOG_UNITS = {"lin": None, "log": 1.0, "log10": math.log(10)}
"""For each of PEtab's scales, its unit in natural logs."""
_LARGEST_LOG = math.log(sys.float_info.max)
_FAMILIES: dict[str, tuple[int, Callable[..., dist.Distribution]]] = {
    "uniform": (2, dist.Uniform),
    "normal": (2, dist.Normal),
    "laplace": (2, dist.Laplace),
    "cauchy": (2, dist.Cauchy),
    "gamma": (2, lambda shape, scale: dist.Gamma(shape, 1 / scale)),
    "chisquare": (1, dist.Chi2),
    "exponential": (1, lambda scale: dist.Exponential(1 / scale)),
    "rayleigh": (1, lambda scale: dist.Weibull(math.sqrt(2) * scale, 2.0)),
}
_ON_A_LOG_SCALE = {
    "logNormal": "normal", "logLaplace": "laplace",
    "log-normal": "normal", "log-laplace": "laplace", "log-uniform": "uniform",
}  # fmt: skip
_ON_ITS_SCALE = {f"parameterScale{name.title()}": name for name in ("uniform", "normal", "laplace")}


def prior_of(row: Row, version: int, purpose: str = "objective") -> dist.Distribution:
    """In version 1, the `purpose` may also be "initialization"."""
    columns = (
        (f"{purpose}PriorType", f"{purpose}PriorParameters"),
        ("priorDistribution", "priorParameters"),
    )
    kind_column, numbers_column = columns[version - 1]
    scale = LOG_UNITS[row.choice("parameterScale", list(LOG_UNITS), "lin")]
    low = row.number("lowerBound", -math.inf)
    high = row.number("upperBound", math.inf)
    if not low < high:
        raise row.error("upperBound", f"{high:g} is not above the lower bound, {low:g}")

    kinds = [*_FAMILIES, *_ON_A_LOG_SCALE, *_ON_ITS_SCALE]
    kind = row.choice(kind_column, kinds, "parameterScaleUniform")
    numbers = row.numbers(numbers_column)
    family = (_ON_A_LOG_SCALE | _ON_ITS_SCALE).get(kind, kind)
    unit = scale if kind in _ON_ITS_SCALE else 1.0 if kind in _ON_A_LOG_SCALE else None
    if family == "uniform" and not numbers:
        return _uniform(row, low, high, unit is not None)
    n_numbers, build = _FAMILIES[family]
    if len(numbers) != n_numbers or not all(map(math.isfinite, numbers)):
        raise row.error(numbers_column, f"{kind} takes {n_numbers} numbers, separated by ;")
    if family == "uniform":
        ends = numbers
        if unit and kind in _ON_ITS_SCALE:
            ends = [math.exp(unit * n) if unit * n < _LARGEST_LOG else math.inf for n in numbers]
        return _uniform(row, max(low, ends[0]), min(high, ends[1]), unit is not None)
    if numbers[-1] <= 0 or (family == "gamma" and numbers[0] <= 0):
        raise row.error(numbers_column, f"the scale and shape of {kind} must be positive")
    if unit is not None:
        numbers = [unit * n for n in numbers]
        low, high = (math.log(end) if end > 0 else -math.inf for end in (low, high))
    try:
        whole = build(*numbers)
        is_cut = low > getattr(whole.support, "lower_bound", -math.inf) or high < math.inf
        d = truncated(whole, low, high) if is_cut else whole
    except ValueError as error:
        raise row.error(numbers_column, str(error)) from None
    return d if unit is None else dist.TransformedDistribution(d, ExpTransform())


def _uniform(row: Row, low: float, high: float, in_logs: bool) -> dist.Distribution:
    if not (low > (0 if in_logs else -math.inf) and low < high < math.inf):
        raise row.error(
            "lowerBound" if high < math.inf else "upperBound",
            f"no {'log-' * in_logs}uniform prior runs from {low:g} to {high:g}. Give it finite "
            "bounds on its scale, or pass a prior for it",
        )
    return dist.LogUniform(low, high) if in_logs else dist.Uniform(low, high)
