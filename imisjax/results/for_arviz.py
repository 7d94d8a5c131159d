"""The groups that a model adds to a result in ArviZ."""

from typing import Any

import numpy as np
import xarray

from imisjax.evaluation.checking import checks, log_priors
from imisjax.results.files import chain_of, dataset_of


def groups_from(model: Any, draws: dict[str, np.ndarray], seed: int) -> dict[str, xarray.Dataset]:
    found = checks(model, draws, seed)
    groups = {
        "observed_data": dataset_of(found.observed),
        "posterior_predictive": chain_of(found.replicates),
        "log_likelihood": chain_of(found.log_likelihood),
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
