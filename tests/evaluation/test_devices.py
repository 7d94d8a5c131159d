"""Where a batch runs, and in what precision."""

import re

import jax
import numpy as np
import pytest

import imisjax as imis
from imisjax.evaluation.blocks import over_block
from imisjax.examples import EXAMPLES
from tests import known


def test_a_fit_in_32_bits_within_a_process_of_64():
    with jax.enable_x64(False):
        values = imis.evaluate(known.conjugate(), {"mu": np.full(2000, 0.5)})
    assert values == pytest.approx(known.plain_log_likelihood({"mu": 0.5}), rel=1e-5)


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
