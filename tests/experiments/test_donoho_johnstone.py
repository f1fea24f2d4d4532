import numpy as np

from experiments import donoho_johnstone


def test_we_match_pywavelets_and_scikit_image(tmp_path, monkeypatch):
    four = dict(list(donoho_johnstone.methods(levels=2).items())[:4])
    monkeypatch.setattr(donoho_johnstone, "methods", lambda levels: four)
    donoho_johnstone.run(repeats=2, out=tmp_path)
    table = tmp_path / "donoho-johnstone.md"
    errors = np.loadtxt(table, delimiter="|", skiprows=2, usecols=range(2, 6), max_rows=4)
    np.testing.assert_allclose(errors[[0, 2]], errors[[1, 3]], atol=2e-3)
