"""Models side by side."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from imisjax.numerics.weights import normalise
from imisjax.results.fit import Fit
from imisjax.results.result import Result


def compare(results: Mapping[str, Any]) -> pd.DataFrame:
    """Compare models of the same data: results by their evidence, and fits by AIC and BIC.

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
    data = {name: r.settings["data"] for name, r in results.items() if "data" in r.settings}
    if len(set(data.values())) > 1:
        warnings.warn(
            "These fits are not of the same data, so their evidences cannot be compared: "
            + "; ".join(f'"{name}" has {about}' for name, about in data.items())
            + ". Make every model observe the same columns and rows.",
            stacklevel=2,
        )
    if isinstance(result, Fit):
        return _of_fits(results)
    if unfinished := [f'"{name}"' for name, result in results.items() if not result.converged]:
        warnings.warn(
            f"{', '.join(unfinished)} did not converge, so the Bayes factors and probabilities "
            "may be far off. Run to convergence first.",
            stacklevel=2,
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


def _of_fits(fits: Mapping[str, Fit]) -> pd.DataFrame:
    if modes := [f'"{name}"' for name, fit in fits.items() if fit.objective != "likelihood"]:
        warnings.warn(
            f"{', '.join(modes)} maximised the posterior, and AIC and BIC need the highest "
            'likelihood. Fit with objective="likelihood".',
            stacklevel=3,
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
