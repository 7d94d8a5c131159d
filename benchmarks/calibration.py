"""Simulation-based calibration of Auto. python -m benchmarks.calibration

If the sampler is right, the rank of the truth among its draws is uniform over data sets that
were simulated from the prior.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import stats

import imisjax as imis
from benchmarks.engine import folder_of
from benchmarks.reporting import publish

TIMES = np.linspace(1, 12, 12)
LOG_PRIOR = {"rate": (-0.5, 0.4), "capacity": (3.0, 0.5), "noise": (-2.0, 0.4)}
NOISE = "sd_task0_model0_perelson1_V"
PERELSON_BOUNDS = {"c": (1e-4, 3), "delta": (1e-4, 3), NOISE: (0.03, 1)}


def logistic(seed):
    """The data come from the closed form, and not from our solver."""
    rng = np.random.default_rng([seed, 1])
    truth = {name: rng.lognormal(*arguments) for name, arguments in LOG_PRIOR.items()}
    size = truth["capacity"] / (1 + (truth["capacity"] - 1) * np.exp(-truth["rate"] * TIMES))
    model = imis.ODEModel(
        prior={name: dist.LogNormal(*arguments) for name, arguments in LOG_PRIOR.items()},
        vector_field=lambda t, y, p: {"n": p["rate"] * y["n"] * (1 - y["n"] / p["capacity"])},
        initial_state=lambda p: {"n": 1.0},
        observe=lambda t, y, p: {"n": dist.LogNormal(jnp.log(y["n"]), p["noise"])},
        data={"time": TIMES, "n": size * rng.lognormal(0, truth["noise"], len(TIMES))},
        t0=0,
    )
    return model, truth


def perelson(seed):
    """The published problem with new data. Its own bounds would give virus loads of zero."""
    rng, bounds = np.random.default_rng([seed, 2]), PERELSON_BOUNDS
    truth = {name: np.exp(rng.uniform(*np.log(own))) for name, own in bounds.items()}
    with tempfile.TemporaryDirectory() as folder:
        folder = Path(shutil.copytree(folder_of("Perelson"), Path(folder) / "problem"))
        paths = [next(folder.glob(f"{start}*.tsv")) for start in ("parameters", "measurement")]
        parameters, data = (pd.read_csv(path, sep="\t", index_col=0) for path in paths)
        parameters.loc[list(bounds), ["lowerBound", "upperBound"]] = list(bounds.values())
        parameters.loc[list(bounds), "nominalValue"] = list(truth.values())
        points = {name: [value] for name, value in truth.items()}
        load = imis.predict(imis.from_petab(folder), points, data["time"]).states["V"][0]
        data["measurement"] = load * 10 ** rng.normal(0, truth[NOISE], len(load))
        for path, table in zip(paths, (parameters, data), strict=True):
            path.chmod(0o600)
            table.to_csv(path, sep="\t")
        return imis.from_petab(folder), truth


def main():
    studies = {study.__name__: study for study in (logistic, perelson)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", choices=studies, default="logistic")
    parser.add_argument("--replicates", type=int, default=100)
    options, ranks, n_converged, n_tempered = parser.parse_args(), [], 0, 0
    for seed in range(options.replicates):
        model, truth = studies[options.model](seed)
        result = imis.sample(model, n_draws=1000, seed=seed, max_seconds=300)
        ranks.append({name: (result.draws[name] < truth[name]).mean() for name in truth})
        n_converged, n_tempered = n_converged + result.converged, n_tempered + (result.n_chains > 1)
        print(seed, result.converged, f"{result.seconds:.0f} s", ranks[-1], flush=True)
    rows = [
        {
            "parameter": name,
            "ranks in each fifth": " ".join(map(str, np.histogram(column, 5, (0, 1))[0])),
            "Kolmogorov-Smirnov p": f"{stats.kstest(column, 'uniform').pvalue:.2f}",
        }
        for name, column in pd.DataFrame(ranks).items()
    ]
    note = f"Of {len(ranks)} fits, {n_converged} converged and {n_tempered} tempered."
    publish(rows, f"calibration-{options.model}", note=note)


if __name__ == "__main__":
    main()
