"""Discretised dynamics: control with few moves, and identification with few terms."""

import itertools

import numpy as np
import pyomo.environ as pyo
from scipy.integrate import solve_ivp

from pyomo_cc import CardinalityConstraint

HORIZON = 6.0
# The terms of Lotka and Volterra's equations, by species and by the powers of both.
TRUE_TERMS = {(0, 1, 0): 1.0, (0, 1, 1): -0.5, (1, 0, 1): -0.8, (1, 1, 1): 0.3}


def few_moves(steps: int, kappa: int = 3, periods: int = 20, seed: int = 0) -> pyo.ConcreteModel:
    """Bring a Van der Pol oscillator to rest, by a force that may change at ``periods`` times."""
    first = np.random.default_rng(seed).uniform(0.5, 1.5, 2).tolist()
    times, step = range(steps + 1), HORIZON / steps
    m = pyo.ConcreteModel()
    m.place, m.speed = (pyo.Var(times, initialize=value) for value in first)
    m.place[0].fix()
    m.speed[0].fix()
    m.force = pyo.Var(range(periods), bounds=(-1.5, 1.5), initialize=0)
    m.laws = pyo.ConstraintList()
    for t in times[1:]:
        place, speed = m.place[t], m.speed[t]
        push = (1 - place**2) * speed - place + m.force[(t - 1) * periods // steps]
        m.laws.add(place == m.place[t - 1] + step * speed)
        m.laws.add(speed == m.speed[t - 1] + step * push)
    swing = step * sum(m.place[t] ** 2 + m.speed[t] ** 2 for t in times[1:])
    m.objective = pyo.Objective(expr=swing + sum(u**2 for u in m.force.values()) / periods)
    m.limit = CardinalityConstraint([b - a for a, b in itertools.pairwise(m.force.values())], kappa)
    return m


def identification(steps: int, noise: float = 0.02, seed: int = 0) -> pyo.ConcreteModel:
    """Four of twelve polynomial terms, and the states too, from noisy counts of two species."""

    def rates(_: float, x: list[float]) -> list[float]:
        terms = TRUE_TERMS.items()
        return [sum(c * x[0] ** a * x[1] ** b for (s, a, b), c in terms if s == i) for i in (0, 1)]

    times = np.linspace(0, 2 * HORIZON, steps + 1)
    truth = solve_ivp(rates, (0, times[-1]), [4, 1], t_eval=times, rtol=1e-9).y
    seen = (truth + np.random.default_rng(seed).normal(0, noise, truth.shape)).tolist()
    powers = [(a, b) for a in range(3) for b in range(3 - a)]
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], range(steps + 1), initialize=lambda _, i, t: seen[i][t])
    m.c = pyo.Var([0, 1], powers, initialize=0)

    def rate(i: int, t: int) -> object:
        return sum(m.c[i, a, b] * m.x[0, t] ** a * m.x[1, t] ** b for a, b in powers)

    def trapezoid(m: pyo.ConcreteModel, i: int, t: int) -> object:
        return m.x[i, t + 1] - m.x[i, t] == float(times[1]) / 2 * (rate(i, t) + rate(i, t + 1))

    m.laws = pyo.Constraint([0, 1], range(steps), rule=trapezoid)
    m.objective = pyo.Objective(expr=sum((m.x[i, t] - seen[i][t]) ** 2 for i, t in m.x))
    m.limit = CardinalityConstraint(m.c, len(TRUE_TERMS))
    return m
