"""The best supports of a small portfolio, by cc_salm and by enumeration."""

import numpy as np

from benchmarks.answers.portfolios import KINDS, Portfolio, draw, solve

_TIE = 1e-8


def enumerated(portfolio: Portfolio) -> list[float]:
    """The value of each support that does not just add entries to a better one, the best first."""
    least: dict[frozenset, float] = {}
    entries = [entry for rule in portfolio.rules for entry in rule.entries]
    for mask, value in portfolio.optima().items():
        on = frozenset(k for k, entry in enumerate(entries) if any(mask[j] for j in entry))
        least[on] = min(value, least.get(on, np.inf))
    return sorted(
        value
        for on, value in least.items()
        if value < np.inf and not any(s < on and v <= value + _TIE for s, v in least.items())
    )


def fault(seed: int) -> str | None:
    """The seed draws the kind of limit, the objective, the unit and the length of the list."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    portfolio = draw(kind, seed, linear=seed // len(KINDS) % 3 == 2)
    wanted, m = int(rng.choice([2, 5, 10, 25])), portfolio.model(rng.choice([1e-2, 1.0, 1e3]))
    results, expected, found = solve(m, num_solutions=wanted), enumerated(portfolio)[:wanted], []
    for number in range(len(results.solution)):
        m.solutions.select(number)
        found.append(m.cost())
        if m.budget.slack() < -1e-7:
            return f"{kind}: solution {number} is infeasible"
    if len(found) != len(expected) or not np.allclose(found, expected, 1e-6, 1e-7):
        return f"{kind}: {found} where enumeration has {expected}"
    return None if results.solver.is_proven else f"{kind}: {results.solver.message}"
