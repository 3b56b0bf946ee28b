"""Steer a stirred tank reactor to a new set point, moving the coolant valve at most three times.

The reactor is made up: a first-order exothermic reaction, in dimensionless form.
"""

from itertools import pairwise

import matplotlib.pyplot as plt
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_cc import CardinalityConstraint

HORIZON, STEPS, MOVES = 4.0, 16, 3
SET_POINT, START = 0.5, (0.15, 0.9)


def rates(conversion, temperature, coolant, exp=pyo.exp):
    reaction = 0.072 * (1 - conversion) * exp(temperature / (1 + temperature / 20))
    return reaction - conversion, 8 * reaction - temperature - 0.3 * (temperature - coolant)


def reactor():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, HORIZON))
    m.conversion = pyo.Var(m.t, bounds=(0, 1), initialize=START[0])
    m.temperature = pyo.Var(m.t, bounds=(0, 6), initialize=START[1])
    m.coolant = pyo.Var(m.t, bounds=(-4, 6), initialize=0)
    m.converting, m.heating = DerivativeVar(m.conversion), DerivativeVar(m.temperature)

    @m.Constraint(m.t, [0, 1])
    def balance(m, t, k):
        if t == 0:
            return pyo.Constraint.Skip
        rate = rates(m.conversion[t], m.temperature[t], m.coolant[t])[k]
        return (m.converting, m.heating)[k][t] == rate

    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=STEPS)
    for state in (m.conversion, m.temperature, m.coolant):
        state[0].fix()
    m.error = pyo.Objective(expr=sum((m.conversion[t] - SET_POINT) ** 2 for t in m.t))
    m.moves = CardinalityConstraint([b - a for a, b in pairwise(m.coolant.values())], MOVES)
    return m


def main():
    free, few = reactor(), reactor()
    free.moves.deactivate()
    figure, (above, below) = plt.subplots(2, sharex=True, layout="constrained")
    for m, label in ((free, "a move at every step"), (few, f"{MOVES} moves")):
        pyo.assert_optimal_termination(pyo.SolverFactory("cc_salm").solve(m))
        print(f"With {label}, the squared error is {m.error():.4f}")
        above.plot(list(m.t), [x.value for x in m.conversion.values()], label=label)
        below.step(list(m.t), [u.value for u in m.coolant.values()], where="pre")
    above.axhline(SET_POINT, color="0.6", linestyle=":", label="set point")
    above.set(ylabel="conversion")
    above.legend()
    below.set(xlabel="residence times", ylabel="coolant temperature")
    figure.savefig("reactor_control.png")
    return few


if __name__ == "__main__":
    main()
