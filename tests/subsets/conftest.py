import pytest

from pyomo_cc.algorithms.driver import schedule, trees
from pyomo_cc.algorithms.multistart.multistart import Multistart


@pytest.fixture
def sieve_alone(monkeypatch):
    """No search hands the tree the optimum, and the perspective relaxation never takes over."""
    monkeypatch.setattr(trees.Trees, "_race", lambda self, sifted: sifted)
    monkeypatch.setattr(schedule, "search_around_listed", lambda *_, **__: None)
    for stage in ("walk", "enumerate", "salm", "from_many_starts"):
        monkeypatch.setattr(Multistart, stage, lambda *_: None)
    monkeypatch.setattr("pyomo_cc.algorithms.tree.heuristics._DESCENT_SHARE", 0.0)
