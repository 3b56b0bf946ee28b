"""Classify tumours from three of thirty measurements, by logistic regression.

The data is the Wisconsin diagnostic breast cancer set of Wolberg, Street and Mangasarian, as
scikit-learn ships it.
"""

import pyomo.environ as pyo
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale

from pyomo_cc import CardinalityConstraint

FEATURES = 3
RIDGE = 1e-3


def main():
    data = load_breast_cancer()
    signs = 2 * data.target - 1

    m = pyo.ConcreteModel()
    m.beta = pyo.Var(data.feature_names.tolist())
    m.intercept = pyo.Var()
    margins = [
        sign * (m.intercept + sum(a * b for a, b in zip(row, m.beta.values(), strict=True)))
        for row, sign in zip(scale(data.data), signs, strict=True)
    ]
    m.loss = pyo.Objective(
        expr=sum(pyo.log(1 + pyo.exp(-margin)) for margin in margins) / len(margins)
        + RIDGE * sum(beta**2 for beta in m.beta.values())
    )
    m.features = CardinalityConstraint(m.beta, FEATURES)

    results = pyo.SolverFactory("cc_salm").solve(m)
    pyo.assert_optimal_termination(results)

    for beta in m.features.support():
        print(f"{beta.index():24} {beta.value:7.3f}")
    correct = sum(pyo.value(margin) > 0 for margin in margins)
    print(f"Loss {m.loss():.5f}, {results.solver.stationarity}")
    print(f"{correct} of the {len(margins)} training cases are classified correctly")
    return m


if __name__ == "__main__":
    main()
