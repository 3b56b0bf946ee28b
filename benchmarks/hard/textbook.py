"""The textbook methods, on arrays. Each returns the coefficients that it ends with."""

import numpy as np
from scipy.optimize import linprog, nnls

from benchmarks.problems.readers import Array

TABU_MOVES = 2000
TRIMMING_STARTS = 500


def basis_pursuit(A: Array, b: Array, kappa: int) -> Array:
    """The least sum of absolute values that fits, refitted on its kappa largest entries."""
    parts = linprog(np.ones(2 * A.shape[1]), A_eq=np.c_[A, -A], b_eq=b).x.reshape(2, -1)
    return _fit(A, b, np.argsort(-parts.sum(axis=0))[:kappa])


def concentration_steps(X: Array, y: Array, trimmed: int) -> Array:
    """FAST-LTS: from exact fits to a few random rows, refit to the rows that are fitted best."""
    random, (count, width) = np.random.default_rng(0), X.shape
    fits = []
    for _ in range(TRIMMING_STARTS):
        rows, loss = random.choice(count, width, replace=False), np.inf
        while True:
            slopes = np.linalg.lstsq(X[rows], y[rows])[0]
            squares = (y - X @ slopes) ** 2
            rows = np.argsort(squares)[: count - trimmed]
            if squares[rows].sum() >= loss:
                break
            loss = squares[rows].sum()
        fits.append((loss, slopes))
    return min(fits, key=lambda fit: fit[0])[1]


def dynamic_programming(y: Array, jumps: int) -> Array:
    """The step function with so many jumps that is nearest to `y`. This one is exact."""
    ends, sums = np.arange(len(y) + 1), np.r_[0, np.cumsum(y)]
    lengths = ends - ends[:, None]
    costs = np.where(lengths > 0, -((sums - sums[:, None]) ** 2) / np.maximum(lengths, 1), np.inf)
    best, choices = costs[0], []
    for _ in range(jumps):
        totals = best[:, None] + costs
        best = totals.min(axis=0)
        choices.append(totals.argmin(axis=0))
    cuts = [len(y)]
    for choice in reversed(choices):
        cuts.insert(0, choice[cuts[0]])
    return np.concatenate([np.full(len(part), part.mean()) for part in np.split(y, cuts[:-1])])


def tabu_search(X: Array, y: Array, kappa: int) -> Array:
    """Forward selection, then always the best swap that does not undo a recent one."""
    random, gram, fit = np.random.default_rng(0), X.T @ X, X.T @ y
    support: list[int] = []
    barred_until, best = np.zeros(len(fit)), (-np.inf, support)
    for move in range(kappa + TABU_MOVES):
        inverse = np.linalg.inv(gram[np.ix_(support, support)])
        rows = gram[support]
        shares, x, spread = inverse @ rows, inverse @ fit[support], inverse.diagonal()
        left, slopes = gram.diagonal() - (rows * shares).sum(axis=0), fit - x @ rows
        left[support] = np.inf
        if len(support) < kappa:
            support.append(int((slopes**2 / left).argmax()))
            continue
        best = max(best, (x @ fit[support], support.copy()))
        gains = (slopes + shares * (x / spread)[:, None]) ** 2 / (
            left + shares**2 / spread[:, None]
        )
        gains -= (x**2 / spread)[:, None]
        gains[:, support] = gains[:, barred_until > move] = -np.inf
        gains[barred_until[support] > move] = -np.inf
        out, into = np.unravel_index(gains.argmax(), gains.shape)
        barred_until[support[out]] = move + random.integers(5, 15)
        barred_until[into] = move + random.integers(2, 5)
        support[out] = int(into)
    return _fit(X, y, best[1])


def backward_elimination(A: Array, b: Array, kappa: int) -> Array:
    """Nonnegative least squares; then drop the column that costs least and refit, until few."""
    columns = np.arange(A.shape[1])
    while True:
        weights = nnls(A[:, columns], b, maxiter=50 * len(columns))[0]
        columns, weights = columns[weights > 0], weights[weights > 0]
        if len(columns) <= kappa:
            return np.bincount(columns, weights, A.shape[1])
        spread = np.linalg.inv(A[:, columns].T @ A[:, columns]).diagonal()
        columns = np.delete(columns, (weights**2 / spread).argmin())


def _fit(A: Array, b: Array, columns: object) -> Array:
    x = np.zeros(A.shape[1])
    x[columns] = np.linalg.lstsq(A[:, columns], b)[0]
    return x
