"""Several devices, several processes and 32-bit mode."""

import json
import socket

import numpy as np
import pytest

import imisjax as imis
from tests import known

FACTORISING = """
import jax, jax.numpy as jnp, numpy as np, numpyro.distributions as dist
jax.config.update("jax_enable_x64", True)
jnp.zeros(1).block_until_ready()  # JAX starts first.
import imisjax as imis
from scipy import stats

def kernel(a, n):
    t = np.linspace(0, 5, n)
    return jnp.exp(-((t[:, None] - t) ** 2) / a) + 0.1 * jnp.eye(n)

y, a = np.sin(np.arange(70.0)), np.linspace(0.5, 2, 2048)
def by_solving(p):
    return -y @ jnp.linalg.solve(kernel(p["a"], 70), y) - jnp.linalg.eigvalsh(kernel(p["a"], 70))[0]
values = imis.evaluate(imis.Model({"a": dist.LogNormal()}, by_solving), {"a": a})
last = np.asarray(kernel(2.0, 70))
assert np.isclose(values[-1], -y @ np.linalg.solve(last, y) - np.linalg.eigvalsh(last)[0])

def latent(p):
    return dist.Normal(jnp.linalg.cholesky(kernel(p["a"], 11)) @ p["z"], 0.5).log_prob(y[:11]).sum()
model = imis.Model({"a": dist.LogNormal(0, 0.3), "z": dist.Normal(np.zeros(11), 1)}, latent)
result = imis.sample(model, n_draws=1000)
assert result.converged and not any("z[" in w or "direction" in w for w in result.warnings)
"""


def test_linear_algebra_does_not_deadlock_and_latents_draw_no_warning(python):
    known.output_of(python("-c", FACTORISING))


FIT = """
import json, sys
import imisjax as imis
import jax
if len(sys.argv) > 1:
    address, rank = sys.argv[1:]
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
from tests import known
model = known.decay(engine="jax")
result = imis.sample(model, imis.Auto([imis.strategies.NLS()]), n_draws=50, max_seconds=1e4)
print(json.dumps([jax.device_count(), result.log_evidence, *result.draws["rate"]]))
"""


def assert_agrees_with_one_device(process, n_devices):
    count, *found = json.loads(known.output_of(process).splitlines()[-1])
    result = imis.sample(known.decay(engine="jax"), imis.Auto([imis.strategies.NLS()]), n_draws=50)
    assert count == n_devices
    np.testing.assert_allclose(found, [result.log_evidence, *result.draws["rate"]], rtol=1e-6)


def test_virtual_devices(python):
    assert_agrees_with_one_device(python("-c", FIT, env={"JAX_NUM_CPU_DEVICES": "3"}), 3)


def test_two_processes_on_loopback(python):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = [python("-c", FIT, address, i, env={"GLOO_SOCKET_IFNAME": "lo"}) for i in range(2)]
    try:
        for process in processes:
            assert_agrees_with_one_device(process, 2)
    finally:
        for process in processes:
            process.kill()


ROUTING = """
import json, os, time
import imisjax, jax, numpy as np
from imisjax.evaluation import blocks, devices
from tests import known

devices.default_place = lambda: devices.Place((jax.devices()[1],), True)
sweep, seen = blocks._Blocks._sweep, []

def noted(self, attempt, columns):
    seen.append([self.place.devices[0].id, len(columns[0])])
    return sweep(self, attempt, columns)

blocks._Blocks._sweep = noted
os.environ["IMISJAX_DEVICE_BATCH"] = "100"
found = [imisjax.evaluate(known.conjugate(), {"mu": np.full(n, 0.5)})[0] for n in (1, 99, 100)]
print(json.dumps([[n for where, n in seen if where == 1], found]))
"""


def test_only_a_large_batch_of_a_jax_model_goes_to_its_accelerator(python):
    process = python("-c", ROUTING, env={"JAX_NUM_CPU_DEVICES": "2"})
    on_device, found = json.loads(known.output_of(process).splitlines()[-1])
    assert on_device == [100]
    np.testing.assert_allclose(found, known.plain_log_likelihood({"mu": 0.5}))


def test_32_bit_mode_is_right_on_fhn_one(python, shared):
    arguments = "-m", "imisjax", "run", "fhn-one", "--json", "--data", shared / "fhn_model1.csv"
    found = json.loads(known.output_of(python(*arguments, env={"JAX_ENABLE_X64": "0"})))
    assert found["log_evidence"] == pytest.approx(90.0107, abs=0.1)
    assert found["parameters"]["c"]["mean"] == pytest.approx(2.998773, abs=0.1 * 0.0082)
