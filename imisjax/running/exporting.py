"""A fit, back in PEtab's tables."""

import os
from pathlib import Path
from typing import Any

from imisjax.evaluation.checking import replicates
from imisjax.results.files import atomic_write, require_writable

NAMES = "fitted_parameters.tsv", "simulations.tsv"


def to_petab(model: Any, fit: Any, folder: str | os.PathLike[str]) -> tuple[Path, Path]:
    """Write `fitted_parameters.tsv` and `simulations.tsv` into a folder, and return their paths.

    The first is the problem's parameter table, with the fit as its nominal values. The second is
    its measurement table, with each observable's noise-free value in the column `simulation`.

    Args:
        model: From `from_petab`.
        fit: From `optimize`. A `Result` gives its best point.
        folder: It is made if need be.
    """
    paths = prepared(model, folder)
    if not hasattr(best := getattr(fit, "best", fit), "point"):
        raise TypeError(f"fit must be what optimize() returned, not a {type(fit).__name__}.")
    observables = {k: v[0] for k, v in replicates(model, best, 1, noise=False).items()}
    texts = (
        model.source.parameter_table(model.prior.fixed | best.point),
        model.source.simulation_table(observables),
    )
    for path, text in zip(paths, texts, strict=True):
        with atomic_write(path) as temporary:
            temporary.write_text(text, encoding="utf-8", newline="")
    return paths


def prepared(model: Any, folder: str | os.PathLike[str]) -> tuple[Path, Path]:
    """Fail now, and not after the search."""
    if getattr(model, "source", None) is None:
        raise TypeError("Only a model from from_petab() has PEtab tables to write.")
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name in NAMES:
        path = Path(folder) / name
        if path.exists() and any(own.exists() and own.samefile(path) for own in model.source.files):
            raise ValueError(f"{path} is one of the problem's own files. Name another folder.")
        require_writable(path, "table")
    return Path(folder) / NAMES[0], Path(folder) / NAMES[1]
