"""Sparse principal components of the wine data, each proven optimal, and the price of sparsity."""

import numpy as np
import pyomo.environ as pyo
from matplotlib.figure import Figure
from sklearn.datasets import load_wine

from pyomo_cc import CardinalityConstraint, solve_path

COMPONENTS, KAPPA = 3, 4
PICTURE = "principal_components.png"


def build_model(covariance, names):
    m = pyo.ConcreteModel()
    m.loading = pyo.Var(names)
    x = np.array(list(m.loading.values()))
    m.variance = pyo.Objective(expr=x @ covariance @ x, sense=pyo.maximize)
    m.unit_length = pyo.Constraint(expr=x @ x == 1)
    m.few = CardinalityConstraint(m.loading, KAPPA)
    return m


def deflated(covariance, loadings):
    """The covariance that is left once the component's scores are regressed out."""
    shared = covariance @ loadings
    return covariance - np.outer(shared, shared) / (loadings @ shared)


def main():
    data = load_wine()
    covariance, names = np.corrcoef(data.data.T), list(data.feature_names)
    kappas, paths, figure = range(1, len(names) + 1), [], Figure()
    axes = figure.subplots()
    for number in range(1, COMPONENTS + 1):
        m = build_model(covariance, names)
        paths.append(path := solve_path(m, m.few, kappas))
        shares = [100 * item.objective / len(names) for item in path]
        axes.plot(kappas, shares, "o-", label=f"component {number}")

        chosen = next(item for item in path if item.kappa == KAPPA)
        chosen.load()
        print(f"Component {number}: {shares[KAPPA - 1]:.1f}% of the variance. {chosen.message}")
        for loading in chosen.support:
            print(f"  {loading.index():30} {loading.value:7.3f}")
        covariance = deflated(covariance, np.array([x.value for x in m.loading.values()]))

    axes.set(xlabel="kappa", ylabel="variance explained (%)")
    axes.legend()
    figure.savefig(PICTURE, dpi=110)
    print(f"Saved {PICTURE}")
    return paths


if __name__ == "__main__":
    main()
