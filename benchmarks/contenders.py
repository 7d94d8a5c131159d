"""One whole process for each contender: python -m benchmarks.contenders NAME DATA

Each prints a JSON object. Imports are inside the functions, so that each pays only for its own.
The peers get a jitted diffrax likelihood at imisjax's tolerance, and both cores where they can.
"""

import functools
import json
import multiprocessing
import os
import sys
from contextlib import redirect_stdout

os.environ["JAX_ENABLE_X64"] = "1"
N_EFFECTIVE = 4000
NAMES = ("alpha", "beta", "gamma", "delta", "hare0", "lynx0", "sd_hare", "sd_lynx")


def solve(field, y0, times, **options):
    import diffrax

    return diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        times[0],
        times[-1],
        None,
        y0,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(1e-6, 1e-6),
        throw=False,
        **options,
    ).ys


def lynx_hare_likelihood(path, **options):
    import jax.numpy as jnp
    import pandas as pd
    from jax.scipy.stats import norm

    table = pd.read_csv(path, comment="#").to_numpy(float)
    times, logs = table[:, 0], jnp.log(table[:, 1:])

    def log_likelihood(v):
        def field(t, y, _):
            return jnp.stack([v[0] - v[1] * y[1], v[3] * y[0] - v[2]]) * y

        total = (
            norm.logpdf(logs, jnp.log(solve(field, v[4:6], times, **options)), v[6:]) - logs
        ).sum()
        return jnp.where(jnp.isfinite(total), total, -1e100)

    return log_likelihood


def from_unit_cube(u):
    import numpy as np
    from scipy.special import ndtr, ndtri

    mean, sd = np.array([1, 0.05, 1, 0.05]), np.array([0.5, 0.05, 0.5, 0.05])
    rates = mean + sd * ndtri(ndtr(-mean / sd) + u[..., :4] * ndtr(mean / sd))
    return np.concatenate([rates, np.exp(np.repeat([np.log(10), -1], 2) + ndtri(u[..., 4:]))], -1)


def answer(draws, weights=None, log_evidence=None):
    import numpy as np

    mean = np.average(draws, 0, weights)
    sd = np.sqrt(np.average((draws - mean) ** 2, 0, weights))
    return {"mean": mean.tolist(), "sd": sd.tolist(), "log_evidence": log_evidence}


def answer_of(result):
    import numpy as np

    return answer(np.column_stack([result.draws[n] for n in NAMES]), None, result.log_evidence)


def imisjax(path):
    import imisjax as imis

    result = imis.sample(imis.examples.EXAMPLES["lynx-hare"].model(path), n_draws=N_EFFECTIVE)
    return answer_of(result)


def nautilus(path):
    import jax
    import numpy as np
    from nautilus import Sampler

    batched = jax.jit(jax.vmap(lynx_hare_likelihood(path)))
    # nautilus would fork its own pool, which is not safe under JAX. Its progress goes to stderr.
    with multiprocessing.get_context("spawn").Pool(2) as pool, redirect_stdout(sys.stderr):
        sampler = Sampler(
            from_unit_cube,
            lambda v: np.array(batched(v)),
            n_dim=8,
            vectorized=True,
            pool=(None, pool),
            seed=0,
        )
        sampler.run(n_eff=N_EFFECTIVE, discard_exploration=True, verbose=True)
    draws, log_weights, _ = sampler.posterior()
    return answer(draws, np.exp(log_weights), float(sampler.log_z))


@functools.cache
def _jitted(path):
    import jax

    return jax.jit(lynx_hare_likelihood(path))


def _one_point(v, path):
    return float(_jitted(path)(v))


def dynesty(path):
    from dynesty import DynamicNestedSampler

    with multiprocessing.get_context("spawn").Pool(2) as pool:
        sampler = DynamicNestedSampler(
            _one_point, from_unit_cube, 8, logl_args=[path], pool=pool, queue_size=2
        )
        sampler.run_nested(n_effective=N_EFFECTIVE, print_progress=False)
    results = sampler.results
    return answer(results.samples, results.importance_weights(), float(results.logz[-1]))


def nuts(path):
    import numpyro

    numpyro.set_host_device_count(2)
    import diffrax
    import jax
    import jax.numpy as jnp
    import numpy as np
    from numpyro import diagnostics, infer

    from imisjax.examples.lynx_hare import prior

    log_likelihood = lynx_hare_likelihood(path, adjoint=diffrax.ForwardMode())

    def model():
        point = jnp.stack([numpyro.sample(name, d) for name, d in prior().items()])
        numpyro.factor("data", log_likelihood(point))

    kernel = infer.NUTS(
        model,
        dense_mass=True,
        init_strategy=infer.init_to_median,
        forward_mode_differentiation=True,
    )
    chains = infer.MCMC(kernel, num_warmup=1000, num_samples=2500, num_chains=2, progress_bar=False)
    chains.run(jax.random.key(0))
    draws = np.stack([chains.get_samples(group_by_chain=True)[name] for name in NAMES], -1)
    return answer(draws.reshape(-1, 8)) | {
        "ess": float(diagnostics.effective_sample_size(draws).min())
    }


def imports(path):
    import jax  # noqa: F401
    import numpyro  # noqa: F401
    import pandas  # noqa: F401

    return {}


def _regression():
    """A logistic regression on 25 columns."""
    import numpy as np
    import numpyro
    import numpyro.distributions as dist

    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 25))
    y = (rng.logistic(size=1000) < x @ rng.normal(0, 0.3, 25)).astype(int)

    def model():
        slopes = numpyro.sample("slopes", dist.Normal(np.zeros(25), 2))
        numpyro.sample("y", dist.Bernoulli(logits=x @ slopes), obs=y)

    return model


def regression(path):
    import imisjax as imis

    result = imis.sample(imis.from_numpyro(_regression()), n_draws=N_EFFECTIVE)
    return {"converged": result.converged, "ess": result.ess}


def regression_by_nuts(path):
    import jax
    from numpyro import diagnostics, infer

    chain = infer.MCMC(
        infer.NUTS(_regression()), num_warmup=1000, num_samples=N_EFFECTIVE, progress_bar=False
    )
    chain.run(jax.random.key(0))
    return {
        "ess": float(diagnostics.effective_sample_size(chain.get_samples(True)["slopes"]).min())
    }


def petab(path):
    import imisjax as imis

    result = imis.sample(imis.from_petab(path), n_draws=1000)
    return {"converged": result.converged, "ess": result.ess}


def demo_fit(path):
    import imisjax as imis

    return {"c": imis.sample(imis.examples.EXAMPLES["fhn-one"].model(path)).draws["c"].mean()}


def fhn_likelihood(path):
    """What a user of diffrax and NumPyro would write."""
    import jax
    import jax.numpy as jnp
    import numpy as np
    import numpyro.distributions as dist

    table = np.loadtxt(path, delimiter=",", comments=("#", "time"))

    def log_likelihood(c):
        def field(t, y, _):
            return jnp.stack([c * (y[0] - y[0] ** 3 / 3 + y[1]), -(y[0] - 0.2 + 0.2 * y[1]) / c])

        states = solve(field, jnp.array([-1.0, 1.0]), table[:, 0])
        return dist.Normal(states, 0.05**0.5).log_prob(table[:, 1:]).sum()

    return jax.jit(jax.vmap(log_likelihood))


def compile_once(path):
    import numpy as np

    return {"value": float(fhn_likelihood(path)(np.full(128, 3.0))[0])}


def million(path):
    import resource

    import imisjax as imis

    result = imis.sample(imis.examples.EXAMPLES["fhn-full"].model(path), n_draws=1_000_000)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return {"GiB": peak, "converged": result.converged}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](sys.argv[2])))
