"""With no limit, cc_salm reaches the optima of Hock and Schittkowski (1981)."""

import pytest

from tests.claims.checks import assert_solves
from tests.claims.hock_schittkowski import PROBLEMS


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_published_optimum_is_reached_from_the_standard_start(name):
    m, optimum = PROBLEMS[name]()
    assert_solves(m, optimum, margin=1e-9)
    for row in m.rows.values():
        assert min(row.lslack(), row.uslack()) >= -1e-6 * max(1, abs(row()))
