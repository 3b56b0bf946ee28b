"""The five measurements that best predict the progress of diabetes, by least squares.

The data is that of Efron, Hastie, Johnstone and Tibshirani (2004), as scikit-learn ships it.
"""

import pyomo.environ as pyo
from sklearn.datasets import load_diabetes

from pyomo_cc import CardinalityConstraint


def build_model(kappa):
    data = load_diabetes(scaled=False)
    m = pyo.ConcreteModel()
    m.beta = pyo.Var(data.feature_names)
    m.intercept = pyo.Var()
    errors = [
        m.intercept + sum(a * b for a, b in zip(row, m.beta.values(), strict=True)) - observed
        for row, observed in zip(data.data, data.target, strict=True)
    ]
    m.mse = pyo.Objective(expr=sum(error**2 for error in errors) / len(errors))
    m.features = CardinalityConstraint(m.beta, kappa)
    return m


def main():
    m = build_model(kappa=5)
    results = pyo.SolverFactory("cc_salm").solve(m)
    pyo.assert_optimal_termination(results)

    print("Support:", ", ".join(beta.index() for beta in m.features.support()))
    print(f"Objective: {m.mse():.2f} (mean squared error)")
    print("Stationarity:", results.solver.stationarity)
    return m


if __name__ == "__main__":
    main()
