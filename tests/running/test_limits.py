import pytest

import imisjax as imis
from tests import known


def test_a_run_that_did_not_converge_raises_a_python_warning():
    with pytest.warns(imis.NotConvergedWarning, match="max_evaluations"):
        imis.sample(known.conjugate(), max_evaluations=1500)
