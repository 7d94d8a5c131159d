"""Models side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from imisjax.numerics.weights import normalise
from imisjax.results.fit import Fit
from imisjax.results.result import Result


def compare(results: Mapping[str, Any]) -> pd.DataFrame:
    """Compare models of the same data: results by their evidence, and fits by AIC and BIC.

    Fits of different data, and results that have not converged, are refused.

    Args:
        results: Maps each model's name to its `Result`, or each to its `Fit`.

    Returns:
        A row for each model, best first: `log_evidence`, `log_bayes_factor` and `bayes_factor`
        against the best, each with its standard error in a column ending `_se`; the model's
        `probability` if all were equally likely beforehand; and whether its run `converged`.
        For fits, by rising AIC: `log_likelihood`, `n_parameters`, `aic` and `bic`, their excess
        over the lowest as `delta_aic` and `delta_bic`, and Akaike's `weight`.
    """
    if not isinstance(results, Mapping) or not results:
        raise TypeError('compare() takes a dict of results, such as {"SIR": one, "SEIR": other}.')
    for name, result in results.items():
        if not isinstance(result, Result | Fit):
            raise TypeError(
                f'"{name}" is a {type(result).__name__}. Pass what sample() or optimize() returned.'
            )
    if len({isinstance(result, Fit) for result in results.values()}) > 1:
        raise TypeError("An evidence cannot be compared with an AIC. Pass results, or fits.")
    _require_the_same_data(results)
    if isinstance(result, Fit):
        return _of_fits(results)
    if unfinished := [f'"{name}"' for name, result in results.items() if not result.converged]:
        raise ValueError(
            f"{', '.join(unfinished)} did not converge, so the Bayes factors could be far off. Run "
            "to convergence, or leave that out. Each result's own log_evidence is still there."
        )
    names = sorted(results, key=lambda name: -results[name].log_evidence)
    evidence = np.array([results[name].log_evidence for name in names])
    error = np.array([results[name].log_evidence_se for name in names])
    log_factor = evidence - evidence[0]
    factor_error = np.hypot(error, error[0]) * (np.arange(len(names)) > 0)
    columns = {
        "log_evidence": evidence,
        "log_evidence_se": error,
        "log_bayes_factor": log_factor,
        "log_bayes_factor_se": factor_error,
        "bayes_factor": np.exp(log_factor),
        "bayes_factor_se": np.exp(log_factor) * factor_error,
        "probability": normalise(evidence),
        "converged": [results[name].converged for name in names],
    }
    return pd.DataFrame(columns, index=pd.Index(names, name="model"))


def _require_the_same_data(results: Mapping[str, Any]) -> None:
    checksums = {name: r.settings["data"] for name, r in results.items() if "data" in r.settings}
    counts = {
        name: f"{fit.n_observations:,} observations"
        for name, fit in results.items()
        if getattr(fit, "n_observations", None)
    }
    for data in (checksums, counts):
        if len(set(data.values())) > 1:
            raise ValueError(
                "These fits are not of the same data, so they cannot be compared: "
                + "; ".join(f'"{name}" has {about}' for name, about in data.items())
                + ". Make every model observe the same columns and rows."
            )


def _of_fits(fits: Mapping[str, Fit]) -> pd.DataFrame:
    if modes := [f'"{name}"' for name, fit in fits.items() if fit.objective != "likelihood"]:
        raise ValueError(
            f"{', '.join(modes)} maximised the posterior, and AIC and BIC need the highest "
            'likelihood. Fit with objective="likelihood".'
        )
    columns = ["log_likelihood", "n_parameters", "aic", "bic"]
    table = pd.DataFrame(
        [[getattr(fit, column) for column in columns] for fit in fits.values()],
        pd.Index(list(fits), name="model"),
        columns,
    ).sort_values("aic", kind="stable")
    for criterion in ("aic", "bic"):
        table[f"delta_{criterion}"] = table[criterion] - table[criterion].min()
    return table.assign(weight=normalise(-table["aic"].to_numpy() / 2))
