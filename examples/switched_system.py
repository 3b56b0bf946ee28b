"""Steer prey and predators to their balance by a fishery that opens and closes at most four times.

The populations follow the equations of Lotka and Volterra, in dimensionless form.
"""

from itertools import pairwise

import matplotlib.pyplot as plt
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_cc import CardinalityConstraint

HORIZON, STEPS, SWITCHES = 6.0, 20, 4
START = (0.5, 0.7)


def rates(prey, predators, fishing):
    return prey * (1 - predators - 0.4 * fishing), predators * (prey - 1 - 0.2 * fishing)


def fishery():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, HORIZON))
    m.stock = pyo.Var(m.t, [0, 1], bounds=(0, 5), initialize=lambda m, t, k: START[k])
    m.growth = DerivativeVar(m.stock, wrt=m.t)
    m.fishing = pyo.Var(m.t, domain=pyo.Binary, initialize=0)

    @m.Constraint(m.t, [0, 1])
    def balance(m, t, k):
        if t == 0:
            return pyo.Constraint.Skip
        return m.growth[t, k] == rates(m.stock[t, 0], m.stock[t, 1], m.fishing[t])[k]

    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=STEPS)
    m.stock[0, :].fix()
    m.fishing[0].fix()
    m.error = pyo.Objective(expr=sum((stock - 1) ** 2 for stock in m.stock.values()))
    m.switches = CardinalityConstraint(
        [b - a for a, b in pairwise(m.fishing[t] for t in m.t)], SWITCHES
    )
    return m


def main():
    m = fishery()
    pyo.assert_optimal_termination(pyo.SolverFactory("cc_salm").solve(m, starts=2))
    print(f"With at most {SWITCHES} switches, the squared error is {m.error():.4f}")
    figure, (above, below) = plt.subplots(2, sharex=True, layout="constrained")
    for k, label in enumerate(("prey", "predators")):
        above.plot(list(m.t), [m.stock[t, k].value for t in m.t], label=label)
    above.axhline(1, color="0.6", linestyle=":", label="balance")
    above.set(ylabel="population")
    above.legend()
    below.step(list(m.t), [m.fishing[t].value for t in m.t], where="pre")
    below.set(xlabel="time", ylabel="fishery", yticks=[0, 1], yticklabels=["closed", "open"])
    figure.savefig("switched_system.png")
    return m


if __name__ == "__main__":
    main()
