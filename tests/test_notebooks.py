"""Each notebook runs. `make test-notebooks` runs these, and `make test` leaves them out."""

import nbclient
import nbformat
import pytest

from tests.conftest import ROOT


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_a_notebook_runs_and_holds_its_pictures(path, monkeypatch):
    def n_pictures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    monkeypatch.delenv("MPLBACKEND")
    stored = nbformat.read(path, as_version=4)
    fresh = nbclient.execute(nbformat.read(path, as_version=4), timeout=600)
    assert n_pictures(stored) == n_pictures(fresh) > 0
    assert "NOT converged" not in nbformat.writes(fresh)
