"""The notebooks run in a real kernel, at small sizes."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parent.parent


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_notebook(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSHRINK_SMALL", "1")
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    # No kernel or setting of the user's own stands in for this environment's.
    for name in ("JUPYTER_DATA_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(tmp_path))
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    text = "".join(output.get("text", "") for output in outputs)
    assert "found: cpu" in text
    assert "Change runtime type" in text
    assert "did not converge" not in text
    assert any("image/png" in output.get("data", {}) for output in outputs)
