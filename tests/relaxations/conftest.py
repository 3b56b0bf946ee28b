import pytest


@pytest.fixture
def tree_alone(monkeypatch, switch_off):
    """No search hands the tree the optimum."""
    switch_off("tabu search", "first list", "enumeration", "SALM", "many starts", "last list")
    monkeypatch.setattr("pyomo_cc.tree.goal._DESCENT_SHARE", 0.0)


@pytest.fixture
def subsets_alone(tree_alone, switch_off):
    """Besides, the perspective relaxation gets only the nodes that the subset fits hand on."""
    switch_off("perspective")
