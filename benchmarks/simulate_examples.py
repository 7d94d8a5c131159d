"""Write the data that the built-in examples ship with, by SciPy and NumPy alone."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import odeint

FOLDER = Path(__file__).parents[1] / "imisjax" / "examples" / "data"


def fitzhugh_nagumo(rng):
    def field(y, t):
        return 3 * (y[0] - y[0] ** 3 / 3 + y[1]), -(y[0] - 0.2 + 0.2 * y[1]) / 3

    time = np.linspace(0, 20, 101)
    v, r = (odeint(field, [-1, 1], time) + rng.normal(0, 0.05, (101, 2))).T
    return {"time": time, "V": v, "R": r}


def plague(rng):
    def field(y, t):
        return -0.00064 * y[0] * y[1], (0.00064 * y[0] - 0.1) * y[1], 0.1 * y[1]

    time = np.arange(137.0)
    _, infected, dead = rng.binomial(261, odeint(field, [256, 5, 0], time) / 261).T
    return {"time": time, "I": np.where(time >= 135, infected, np.nan), "R": dead}


def ricker(rng):
    sizes = [3.0]
    for shock in rng.normal(0, 0.1, 50):
        sizes.append(sizes[-1] * np.exp(np.exp(0.5) * (1 - (sizes[-1] / 100) ** np.e) + shock))
    return {"time": np.arange(1, 51), "y": rng.poisson(4 * np.array(sizes[1:]))}


def predators(rng):
    def field(y, t):
        return (0.55 - 0.028 * y[1]) * y[0], (0.024 * y[0] - 0.8) * y[1]

    time = np.arange(21.0)
    hare, lynx = (odeint(field, [34, 6], time) * rng.lognormal(0, 0.25, (21, 2))).T
    return {"time": time, "hare": hare.round(1), "lynx": lynx.round(1)}


def enzyme(rng):
    def field(y, t):
        free, active, bound, _ = y
        binding = 500 * free * active - 1000 * bound
        return -binding, bound - binding - 0.05 * active, binding - bound, bound

    time, rows = [0.5, 1, 2, 3, 5, 8, 12, 16], []
    for dose in (1, 2, 4, 8):
        free, _, bound, product = odeint(field, [dose, 1, 0, 0], [0, *time])[1:].T
        for name, path in {"substrate": free + bound, "product": product}.items():
            seen = zip(time, rng.normal(path, 0.05).round(3), strict=True)
            rows += [(name, f"dose_{dose}", *pair) for pair in seen]
    columns = ["observableId", "simulationConditionId", "time", "measurement"]
    return pd.DataFrame(rows, columns=columns)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    simulators = {
        "fhn_one": fitzhugh_nagumo,
        "fhn_full": fitzhugh_nagumo,
        "eyam": plague,
        "theta_ricker": ricker,
        "lynx_hare": predators,
    }
    for name, simulate in simulators.items():
        with open(FOLDER / f"{name}.csv", "w") as file:
            file.write("# Simulated by benchmarks/simulate_examples.py. These are not real data.\n")
            pd.DataFrame(simulate(rng)).to_csv(file, index=False, float_format="%.5g")
    enzyme(rng).to_csv(FOLDER / "enzyme" / "measurements.tsv", sep="\t", index=False)
