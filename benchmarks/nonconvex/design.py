"""Choosing a few units, links or phases."""

import itertools

import numpy as np
import pyomo.environ as pyo

from benchmarks.nonconvex.sums import dot
from pyomo_cc import CardinalityConstraint


def _blending_data(rng, sources, products, qualities):
    quality = rng.uniform(0.5, 4, (sources, qualities))
    cost = 18 - 3.5 * quality.mean(1) + rng.uniform(-1, 1, sources)
    spec = rng.uniform(1.6, 2.8, (products, qualities))
    price = 20.5 - 3.5 * spec.mean(1) + rng.uniform(-1, 1, products)
    return quality, cost, spec, price, rng.uniform(80, 200, sources), rng.uniform(80, 200, products)


def pooling_pipes(seed, sources=8, pools=3, products=5, qualities=2, kappa=9):
    """Pooling in flows and pool qualities, with few open pipes. Most profit."""
    quality, cost, spec, price, supply, demand = _blending_data(
        np.random.default_rng(seed), sources, products, qualities
    )
    S, P, D, Q = map(range, (sources, pools, products, qualities))
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(S, P, bounds=(0, 200)), pyo.Var(P, D, bounds=(0, 200))
    m.p = pyo.Var(P, Q, bounds=(0.5, 4), initialize=2)
    m.c = pyo.ConstraintList()
    for s in S:
        m.c.add(sum(m.x[s, :]) <= supply[s])
    for p in P:
        m.c.add(sum(m.x[:, p]) == sum(m.y[p, :]))
        m.c.add(sum(m.y[p, :]) <= 250 + 50 * p)
        for q in Q:
            m.c.add(dot(quality[:, q], m.x[:, p]) == m.p[p, q] * sum(m.y[p, :]))
    for d in D:
        m.c.add(sum(m.y[:, d]) <= demand[d])
        for q in Q:
            m.c.add(sum(m.p[p, q] * m.y[p, d] for p in P) <= spec[d, q] * sum(m.y[:, d]))
    profit = sum(dot(price, m.y[p, :]) - dot(cost, m.x[:, p]) for p in P)
    m.objective = pyo.Objective(expr=profit, sense=pyo.maximize)
    m.limit = CardinalityConstraint([*m.x.values(), *m.y.values()], kappa)
    return m


def heat_exchangers(seed, hot=3, cold=3, stages=2, kappa=4):
    """A stagewise superstructure with few matches. Utilities, and a concave cost of area."""
    rng = np.random.default_rng(seed)
    h_in, c_in = rng.uniform(420, 520, hot), rng.uniform(300, 370, cold)
    h_out, c_out = h_in - rng.uniform(70, 130, hot), c_in + rng.uniform(70, 130, cold)
    fh, fc = rng.uniform(10, 30, hot), rng.uniform(10, 30, cold)
    H, C, K = map(range, (hot, cold, stages))
    m = pyo.ConcreteModel()
    m.q, m.area = pyo.Var(H, C, K, bounds=(0, 4000)), pyo.Var(H, C, K, bounds=(0, 600))
    m.th = pyo.Var(H, range(stages + 1), bounds=lambda m, i, k: (h_out[i], h_in[i]))
    m.tc = pyo.Var(C, range(stages + 1), bounds=lambda m, j, k: (c_in[j], c_out[j]))
    m.c = pyo.ConstraintList()
    for i in H:
        m.th[i, 0].fix(h_in[i])
        for k in K:
            m.c.add(fh[i] * (m.th[i, k] - m.th[i, k + 1]) == sum(m.q[i, :, k]))
    for j in C:
        m.tc[j, stages].fix(c_in[j])
        for k in K:
            m.c.add(fc[j] * (m.tc[j, k] - m.tc[j, k + 1]) == sum(m.q[:, j, k]))
    for i, j, k in m.q:
        ends = [m.th[i, e] - m.tc[j, e] for e in (k, k + 1)]
        m.c.add(m.q[i, j, k] == 0.5 * m.area[i, j, k] * sum(ends) / 2)
        for end in ends:
            m.c.add(m.q[i, j, k] * (end - 10) >= 0)
    steam = sum(fc[j] * (c_out[j] - m.tc[j, 0]) for j in C)
    water = sum(fh[i] * (m.th[i, stages] - h_out[i]) for i in H)
    capital = sum(1000 * ((a + 1) ** 0.6 - 1) for a in m.area.values())
    m.objective = pyo.Objective(expr=80 * steam + 15 * water + capital)
    m.limit = CardinalityConstraint(m.q, kappa)
    return m


def gibbs_phases(seed, phases=14, components=5, kappa=3):
    """Least Gibbs energy over few of many candidate regular solutions."""
    rng = np.random.default_rng(seed)
    P, C = range(phases), range(components)
    mu, feed = rng.normal(0, 1.5, (phases, components)), rng.uniform(0.5, 2, components)
    w = rng.uniform(-1, 5, (phases, components, components))
    m = pyo.ConcreteModel()
    m.amount = pyo.Var(P, bounds=(0, 10), initialize=feed.sum() / phases)
    m.x = pyo.Var(P, C, bounds=(1e-8, 1), initialize=1 / components)
    m.closure = pyo.Constraint(P, rule=lambda m, p: sum(m.x[p, :]) == 1)
    m.balance = pyo.Constraint(
        C, rule=lambda m, c: sum(m.amount[p] * m.x[p, c] for p in P) == feed[c]
    )

    def molar(p):
        ideal = sum(m.x[p, c] * (mu[p, c] + pyo.log(m.x[p, c])) for c in C)
        return ideal + sum(
            w[p, a, b] * m.x[p, a] * m.x[p, b] for a, b in itertools.combinations(C, 2)
        )

    m.objective = pyo.Objective(expr=sum(m.amount[p] * molar(p) for p in P))
    m.limit = CardinalityConstraint(m.amount, kappa)
    return m


def sum_rate(seed, links=60, kappa=15):
    """Power control under interference, with few links on. Most throughput; a large kappa."""
    rng = np.random.default_rng(seed)
    senders = rng.uniform(0, 10, (links, 2))
    receivers = senders + rng.normal(0, 0.35, (links, 2))
    gain = (0.1 + np.linalg.norm(receivers[:, None] - senders, axis=2)) ** -3
    m = pyo.ConcreteModel()
    m.p = pyo.Var(range(links), bounds=(0, 1), initialize=0.1)
    m.budget = pyo.Constraint(expr=sum(m.p.values()) <= kappa / 2)
    noise = [0.02 + dot(gain[i] * (np.arange(links) != i), m.p.values()) for i in m.p]
    rate = sum(pyo.log(1 + gain[i, i] * m.p[i] / noise[i]) for i in m.p)
    m.objective = pyo.Objective(expr=rate, sense=pyo.maximize)
    m.limit = CardinalityConstraint(m.p, kappa)
    return m


def wind_farm(seed, sites=40, winds=4, kappa=9):
    """Where to stand a few turbines, and how hard to run each, when their wakes rob the others."""
    rng = np.random.default_rng(seed)
    places, shares = rng.uniform(0, 22, (sites, 2)), rng.dirichlet(np.full(winds, 3.0))
    speeds, apart = rng.uniform(0.9, 1.1, sites), places[:, None] - places
    m = pyo.ConcreteModel()
    m.induction = pyo.Var(range(sites), bounds=(0, 1 / 3))
    power = 0
    for share, angle in zip(shares, rng.uniform(0, 2 * np.pi, winds), strict=True):
        behind = apart @ [np.cos(angle), np.sin(angle)]
        aside, width = apart @ [-np.sin(angle), np.cos(angle)], 1 + 0.1 * np.abs(behind)
        wakes = (behind > 0) * 2 / width**2 * np.exp(-((aside / width) ** 2) / 4)
        for i, a in m.induction.items():
            wind = speeds[i] * pyo.exp(-dot(wakes[i] * (wakes[i] > 1e-3), m.induction.values()))
            power += share * 4 * a * (1 - a) ** 2 * wind**3
    m.objective = pyo.Objective(expr=power, sense=pyo.maximize)
    m.limit = CardinalityConstraint(m.induction, kappa)
    return m
