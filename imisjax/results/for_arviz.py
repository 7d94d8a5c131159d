"""The groups that a model adds to a result in ArviZ."""

from typing import Any

import numpy as np
import xarray

from imisjax.evaluation.checking import checks, log_priors
from imisjax.results.files import chain_of, dataset_of


def groups_from(model: Any, result: Any) -> dict[str, xarray.Dataset]:
    found = checks(model, result, result.seed)
    draws = result.draws
    groups = {
        "observed_data": dataset_of(found.observed),
        "posterior_predictive": chain_of(found.replicates),
        "log_likelihood": chain_of({k: _untied(v) for k, v in found.log_likelihood.items()}),
        "log_prior": chain_of(log_priors(model, model.prior.layout.pack(draws))),
    }
    observed = groups["observed_data"]
    groups["observed_data"] = observed.assign_coords(
        {k: np.arange(n) for k, n in observed.sizes.items()}
    )
    # Each observation's time and experiment, along the same dimension.
    labels = {
        f"{key}_{kind}": (f"{key}_dim_0", column)
        for key, own in zip(observed, found.labels.values(), strict=False)
        for kind, column in own.items()
    }
    groups["constant_data"] = xarray.Dataset(labels)
    return {name: group for name, group in groups.items() if len(group)}


def _untied(terms: np.ndarray) -> np.ndarray:
    """ArviZ's Pareto fit fails on a term that no parameter moves, such as a row at a known start.

    So such a term is spread over a billionth of a nat.
    """
    ramp = np.linspace(-5e-10, 5e-10, len(terms)).reshape(-1, *[1] * (terms.ndim - 1))
    return terms + ramp * (terms == terms[0]).all(0)
