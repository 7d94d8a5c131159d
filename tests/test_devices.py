"""Several devices, several processes, CUDA lowering, 32-bit mode and the compilation cache."""

import json
import re
import socket

import jax
import numpy as np
import pytest

import imisjax as imis
from imisjax.evaluation.blocks import over_block
from imisjax.examples import EXAMPLES
from tests import known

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


@pytest.mark.once
def test_virtual_devices(python):
    assert_agrees_with_one_device(python("-c", FIT, env={"JAX_NUM_CPU_DEVICES": "3"}), 3)


@pytest.mark.once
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
import json, os
import imisjax, jax, numpy as np
from benchmarks import device
from imisjax.evaluation import blocks, devices
from tests import known
devices.default_place = lambda: devices.Place((jax.devices()[1],), True)
sweep, seen = blocks._Blocks._sweep, []
def noted(self, attempt, columns):
    seen.append([self.place.devices[0].id, len(columns[0])])
    return sweep(self, attempt, columns)
blocks._Blocks._sweep = noted
model = known.decay()
os.environ["IMISJAX_DEVICE_BATCH"] = "100"
for n in (1, 99, 100):
    imisjax.evaluate(model, {"rate": np.linspace(0.3, 1, n)})
on_device = [n for where, n in seen if where == 1]
print(json.dumps([model.settings()["engine"], on_device, device.compare("", model, [64])]))
"""


def test_only_a_large_batch_goes_to_an_accelerator_and_the_engines_agree(python):
    process = python("-c", ROUTING, env={"JAX_NUM_CPU_DEVICES": "2"})
    engine, on_device, row = json.loads(known.output_of(process).splitlines()[-1])
    assert engine == "native" and on_device == [100]
    assert row["agree at 99% of points"].startswith("yes")


def test_hot_programs_lower_for_cuda_without_host_callbacks():
    ode, explicit, simulator = (
        known.decay(engine="jax"),
        known.two_peaks(),
        EXAMPLES["theta-ricker"].model(),
    )
    programs = [ode.likelihood(), ode.least_squares().linearisation, ode.collocation()]
    programs += [explicit.likelihood(), explicit.hessian(), simulator.likelihood()]
    for program in programs:
        function, shapes = over_block(program)
        leaves, structure = jax.tree.flatten(shapes)
        flat = jax.jit(lambda *a, f=function, s=structure: f(*jax.tree.unflatten(s, a)))
        text = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
        assert "stablehlo." in text and not re.search(r"custom_call @\w*callback", text)


@pytest.mark.once
def test_32_bit_mode_is_right_on_fhn_one(python, shared):
    arguments = "-m", "imisjax", "run", "fhn-one", "--json", "--data", shared / "fhn_model1.csv"
    found = json.loads(known.output_of(python(*arguments, env={"JAX_ENABLE_X64": "0"})))
    assert found["log_evidence"] == pytest.approx(90.0107, abs=0.1)
    assert found["parameters"]["c"]["mean"] == pytest.approx(2.998773, abs=0.1 * 0.0082)


@pytest.mark.parametrize("case", ["default", "off", "the user's", "unwritable"])
def test_where_the_cache_goes(python, tmp_path, case):
    (tmp_path / "file").touch()
    env, expected = {
        "default": ({"IMISJAX_CACHE": "", "XDG_CACHE_HOME": str(tmp_path)}, tmp_path / "imisjax"),
        "off": ({"IMISJAX_CACHE": "off"}, None),
        "the user's": ({"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "own")}, tmp_path / "own"),
        "unwritable": ({"IMISJAX_CACHE": str(tmp_path / "file" / "cache")}, None),
    }[case]
    code = "from imisjax.tracing.cache import *; enable_cache()\n"
    code += "print(jax.config.jax_compilation_cache_dir)"
    assert known.output_of(python("-c", code, env=env)).strip() == str(expected)
