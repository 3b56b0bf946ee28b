"""Steering a system by a few actions."""

import itertools

import numpy as np
import pyomo.environ as pyo

from benchmarks.nonconvex.sums import dot
from pyomo_cc import CardinalityConstraint


def orbit_burns(seed, nodes=24, kappa=3):
    """A planar rendezvous between circular orbits in few burns, with the least total impulse."""
    rng = np.random.default_rng(seed)
    radius, duration = rng.uniform(1.2, 1.6), rng.uniform(8, 11)
    angle = duration * ((1 + radius) / 2) ** -1.5 * rng.uniform(0.7, 1.3)
    N, dt = range(nodes + 1), duration / nodes
    m = pyo.ConcreteModel()
    m.r = pyo.Var(N, bounds=(0.7, 3), initialize=lambda m, k: 1 + (radius - 1) * k / nodes)
    m.u = pyo.Var(N, bounds=(-1, 1), initialize=0)
    m.v = pyo.Var(N, bounds=(0.2, 2), initialize=lambda m, k: m.r[k].value ** -0.5)
    m.du, m.dv = (pyo.Var(N, bounds=(-0.5, 0.5), initialize=0) for _ in range(2))
    m.r[0].fix(1), m.u[0].fix(0), m.v[0].fix(1), m.r[nodes].fix(radius)
    m.c, swept = pyo.ConstraintList(), 0
    for k in range(nodes):  # the midpoint rule, from just after one node to just before the next
        u0, v0 = m.u[k] + m.du[k], m.v[k] + m.dv[k]
        r, u, v = (m.r[k] + m.r[k + 1]) / 2, (u0 + m.u[k + 1]) / 2, (v0 + m.v[k + 1]) / 2
        m.c.add(m.r[k + 1] == m.r[k] + dt * u)
        m.c.add(m.u[k + 1] == u0 + dt * (v**2 / r - 1 / r**2))
        m.c.add(m.v[k + 1] == v0 - dt * u * v / r)
        swept += dt * v / r
    m.c.add(swept == angle)
    m.c.add(m.u[nodes] + m.du[nodes] == 0)
    m.c.add(m.v[nodes] + m.dv[nodes] == radius**-0.5)
    m.objective = pyo.Objective(
        expr=sum(pyo.sqrt(m.du[k] ** 2 + m.dv[k] ** 2 + 1e-6) - 1e-3 for k in N)
    )
    m.limit = CardinalityConstraint([[m.du[k], m.dv[k]] for k in N], kappa)
    return m


def feedback_gains(seed, states=6, inputs=3, kappa=5):
    """LQR with few gains on an unstable plant: a Lyapunov equation in a Cholesky factor."""
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(states, states)) / states**0.5, rng.normal(size=(states, inputs))
    A -= (np.linalg.eigvals(A).real.max() - 0.2) * np.eye(states)
    N, U = range(states), range(inputs)
    m = pyo.ConcreteModel()
    m.K = pyo.Var(U, N, bounds=(-10, 10), initialize=0)
    m.L = pyo.Var(
        [(i, j) for i in N for j in range(i + 1)],
        bounds=lambda m, i, j: (0.01 if i == j else -10, 10),
        initialize=lambda m, i, j: float(i == j),
    )
    P = [[sum(m.L[i, k] * m.L[j, k] for k in range(min(i, j) + 1)) for j in N] for i in N]
    F = [[A[i, j] - dot(B[i], m.K[:, j]) for j in N] for i in N]
    m.c = pyo.ConstraintList()
    for i, j in m.L:
        drift = sum(F[k][i] * P[k][j] + P[i][k] * F[k][j] for k in N)
        m.c.add(drift + sum(m.K[u, i] * m.K[u, j] for u in U) == -float(i == j))
    m.objective = pyo.Objective(expr=sum(P[i][i] for i in N))
    m.limit = CardinalityConstraint(m.K, kappa)
    return m


def counterfactual_relu(seed, features=20, width=10, kappa=3):
    """The least change of few features that lifts a ReLU network's score over a threshold."""
    rng = np.random.default_rng(seed)
    sizes = [features, width, width]
    layers = [
        (rng.normal(size=(b, a)) * 1.8 / a**0.5, 0.3 * rng.normal(size=b))
        for a, b in itertools.pairwise(sizes)
    ]
    out, x0 = rng.normal(size=width), rng.uniform(-1, 1, features)

    def forward(x):
        for W, b in layers:
            x = np.maximum(W @ x + b, 0)
            yield x

    trials = np.tile(x0, (200, 1))  # the threshold is the best of these, so that it can be met
    for x in trials:
        x[rng.choice(features, kappa, replace=False)] = rng.uniform(-2, 2, kappa)
    scores = [out @ list(forward(x))[-1] for x in trials]
    m = pyo.ConcreteModel()
    m.change = pyo.Var(range(features), bounds=lambda m, i: (-2 - x0[i], 2 - x0[i]), initialize=0)
    start = list(forward(x0))
    m.z = pyo.Var(
        range(2),
        range(width),
        bounds=(0, 40),
        initialize=lambda m, k, i: start[k][i],
    )
    m.c, inputs = pyo.ConstraintList(), [x0[i] + d for i, d in m.change.items()]
    for k, (W, b) in enumerate(layers):
        for i in range(width):
            pre = dot(W[i], inputs) + b[i]
            m.c.add(m.z[k, i] >= pre)
            m.c.add(m.z[k, i] * (m.z[k, i] - pre) <= 0)
        inputs = list(m.z[k, :])
    m.c.add(dot(out, inputs) >= max(scores))
    m.objective = pyo.Objective(expr=sum(d**2 for d in m.change.values()))
    m.limit = CardinalityConstraint(m.change, kappa)
    return m


def epidemic_clinics(seed, towns=40, kappa=5):
    """Extra treatment in a few towns, to lower the endemic level of a disease that travels."""
    rng = np.random.default_rng(seed)
    places, people = rng.uniform(0, 10, (towns, 2)), rng.lognormal(0, 0.5, towns)
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    contacts = 0.55 * np.exp(-distances / 1.5) * (distances < 3) * people
    m = pyo.ConcreteModel()
    m.ill = pyo.Var(range(towns), bounds=(0, 1), initialize=0.5)
    m.care = pyo.Var(range(towns), bounds=(0, 6), initialize=0)

    def steady(m, i):
        infections = (1 - m.ill[i]) * (0.002 + dot(contacts[i], m.ill.values()))
        return infections == (1 + m.care[i]) * m.ill[i]

    m.steady = pyo.Constraint(range(towns), rule=steady)
    m.budget = pyo.Constraint(expr=dot(people, m.care.values()) <= 4 * kappa)
    m.objective = pyo.Objective(expr=dot(people, m.ill.values()))
    m.limit = CardinalityConstraint(m.care, kappa)
    return m
