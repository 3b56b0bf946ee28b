import pytest

from pyomo_cc.solve import trees


@pytest.fixture
def sieve_alone(monkeypatch, switch_off):
    """No search hands the tree the optimum, and the perspective relaxation never takes over."""
    monkeypatch.setattr(trees.Trees, "_race", lambda self, sifted: sifted)
    switch_off("tabu search", "first list", "enumeration", "SALM", "many starts", "last list")
    monkeypatch.setattr("pyomo_cc.tree.goal._DESCENT_SHARE", 0.0)
