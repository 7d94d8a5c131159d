"""Saved results come back whole."""

import dataclasses
import json
import os
import stat

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray

import imisjax as imis
from tests import known


def test_numbers_that_json_lacks_are_saved_strictly_and_come_back(tmp_path):
    result = imis.sample(known.conjugate(), imis.Resampling(100), n_draws=10)
    dataclasses.replace(result, pareto_k=np.inf).save(tmp_path / "fit.nc")
    with xarray.open_datatree(tmp_path / "fit.nc", engine="h5netcdf") as tree:
        json.loads(tree.attrs["imisjax"], parse_constant=pytest.fail)
    assert imis.load(tmp_path / "fit.nc").pareto_k == np.inf


def test_a_resaved_result_keeps_its_file_mode(tmp_path):
    result, path = imis.sample(known.conjugate()), tmp_path / "fit.nc"
    result.save(path)
    os.chmod(path, 0o640)
    result.save(path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o640


def test_a_result_comes_back_whole(tmp_path):
    names = ["a/b", "chain", " é", "draw_dim_0"]
    prior = {name: dist.Normal(np.zeros(2), 1) for name in names} | {"n": dist.Poisson(2.0)}
    result = imis.sample(
        imis.Model(prior, lambda p: -(p["a/b"] ** 2).sum()),
        imis.ShOpt(n_initial=500, n_starts=2),
        n_draws=50,
    )
    result.save(tmp_path / "fit.nc")
    loaded = imis.load(tmp_path / "fit.nc")
    for field in dataclasses.fields(result):
        before, after = getattr(result, field.name), getattr(loaded, field.name)
        if isinstance(before, pd.DataFrame):
            pd.testing.assert_frame_equal(before, after)
        elif field.name == "best":
            np.testing.assert_equal(vars(before), vars(after))
        elif field.name == "modes":
            np.testing.assert_equal([vars(m) for m in before], [vars(m) for m in after])
        else:
            np.testing.assert_equal(before, after)
    assert str(loaded) == str(result) and list(loaded.draws) == list(result.draws)
