"""Explaining data by a few causes."""

import itertools

import numpy as np
import pyomo.environ as pyo
from pyomo import dae
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

from benchmarks.nonconvex.sums import dot
from pyomo_cc import CardinalityConstraint


def kinetics(seed, species=5, candidates=30, kappa=4, elements=6):
    """Which few mass-action reactions explain a batch run? Collocation, and least squares."""
    rng = np.random.default_rng(seed)
    S = range(species)
    steps = [((a,), b) for a, b in itertools.permutations(S, 2)]
    second = [((a, b), c) for a, b in itertools.combinations(S, 2) for c in S if c not in (a, b)]
    steps += [second[i] for i in rng.permutation(len(second))[: candidates - len(steps)]]
    true = np.zeros(candidates)
    true[rng.choice(candidates, kappa, replace=False)] = rng.uniform(0.5, 2, kappa)

    def rates(k, c):
        change = [0] * species
        for r, (used, made) in enumerate(steps):
            rate = k[r] * c[used[0]] * (c[used[1]] if len(used) == 2 else 1)
            change[made] += rate
            for s in used:
                change[s] -= rate
        return change

    times, c0 = [3 * i / elements for i in range(elements + 1)], rng.uniform(0.3, 1.5, species)
    data = solve_ivp(lambda t, c: rates(true, c), (0, 3), c0, t_eval=times, rtol=1e-9).y
    data += 0.005 * rng.normal(size=data.shape)
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(initialize=times)
    m.k = pyo.Var(range(candidates), bounds=(0, 5), initialize=0.1)
    m.c = pyo.Var(S, m.t, bounds=(0, 6), initialize=lambda m, s, t: c0[s])
    m.dc = dae.DerivativeVar(m.c, wrt=m.t)
    m.ode = pyo.Constraint(
        S, m.t, rule=lambda m, s, t: m.dc[s, t] == rates(m.k, [m.c[i, t] for i in S])[s]
    )
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=elements, ncp=3)
    for s in S:
        m.c[s, 0].fix(c0[s])
    errors = [(m.c[s, t] - data[s, i]) / 0.005 for s in S for i, t in enumerate(times) if i]
    m.objective = pyo.Objective(expr=sum(e**2 for e in errors))
    m.limit = CardinalityConstraint(m.k, kappa)
    return m


def gross_errors(seed, units=10, components=2, kappa=6):
    """Reconcile flows and assays under bilinear balances, when a few instruments are biased."""
    rng = np.random.default_rng(seed)
    inflow = [np.zeros(components + 1) for _ in range(units)]
    streams = []  # from, to, and the flows of the components and of the rest
    for u in range(units):
        if u == 0 or rng.random() < 0.4:
            streams.append((None, u, rng.uniform(10, 60, components + 1)))
            inflow[u] += streams[-1][2]
        share = rng.uniform(0.25, 0.75, components + 1)
        for to, part in ((u + 1, share), (u + int(rng.integers(2, 5)), 1 - share)):
            streams.append((u, to if to < units else None, part * inflow[u]))
            if to < units:
                inflow[to] += streams[-1][2]
    true = np.array([[f.sum(), *(f[:components] / f.sum())] for _, _, f in streams])
    sigma, bias = 0.015 * true, np.zeros(true.size)
    bias[rng.choice(true.size, kappa, replace=False)] = rng.choice([-1, 1], kappa) * rng.uniform(
        8, 25, kappa
    )
    bias = bias.reshape(true.shape) * sigma
    read = true + bias + sigma * rng.normal(size=true.shape)
    S, J = map(range, true.shape)
    m = pyo.ConcreteModel()
    m.v = pyo.Var(
        S, J, bounds=lambda m, s, j: (0, 1 if j else 1000), initialize=lambda m, s, j: read[s, j]
    )
    m.bias = pyo.Var(S, J, bounds=lambda m, s, j: (-read[s, j], read[s, j]), initialize=0)
    m.c = pyo.ConstraintList()
    for u in range(units):
        signs = [(to == u) - (source == u) for source, to, _ in streams]
        for j in J:
            m.c.add(dot(signs, [m.v[s, 0] * (m.v[s, j] if j else 1) for s in S]) == 0)
    m.objective = pyo.Objective(
        expr=sum(((m.v[i] + m.bias[i] - read[i]) / sigma[i]) ** 2 for i in m.v)
    )
    m.limit = CardinalityConstraint(m.bias, kappa)
    return m


def water_leaks(seed, side=6, sensors=12, kappa=3):
    """Find a few leaks in a looped network from pressure loggers and the inflow meter."""
    rng = np.random.default_rng(seed)
    n = side * side
    pipes = [(a, a + 1) for a in range(n) if (a + 1) % side]
    pipes += [(a, a + side) for a in range(n - side) if a % side == 0 or rng.random() < 0.5]
    r = np.array([rng.uniform(0.002, 0.006) * (1 + a % side + a // side) for a, _ in pipes])
    demand, true = rng.uniform(0.5, 1.5, n), np.zeros(n)
    true[rng.choice(np.arange(1, n), kappa, replace=False)] = rng.uniform(0.3, 0.7, kappa)
    A = np.zeros((len(pipes), n))
    for p, (a, b) in enumerate(pipes):
        A[p, a], A[p, b] = 1, -1

    def state(leak):
        def residual(v):
            q, h = v[: len(pipes)], np.r_[60, v[len(pipes) :]]
            balance = -A.T @ q - demand - leak * np.sqrt(np.abs(h))
            return np.r_[A @ h - r * q * np.sqrt(q**2 + 0.01), balance[1:]]

        v = fsolve(residual, np.r_[np.full(len(pipes), 3.0), np.full(n - 1, 50.0)])
        return v[: len(pipes)], np.r_[60, v[len(pipes) :]]

    (q0, h0), (q1, h1) = state(0 * true), state(true)
    m = pyo.ConcreteModel()
    m.q = pyo.Var(range(len(pipes)), bounds=(-80, 80), initialize=dict(enumerate(q0)))
    m.h = pyo.Var(range(n), bounds=(1, 60), initialize=dict(enumerate(h0)))
    m.leak = pyo.Var(range(1, n), bounds=(0, 2), initialize=0)
    m.h[0].fix(60)
    m.c = pyo.ConstraintList()
    for p, (a, b) in enumerate(pipes):
        m.c.add(m.h[a] - m.h[b] == r[p] * m.q[p] * pyo.sqrt(m.q[p] ** 2 + 0.01))
    for a in m.leak:
        m.c.add(dot(-A[:, a], m.q.values()) == demand[a] + m.leak[a] * pyo.sqrt(m.h[a]))
    logged = rng.choice(np.arange(1, n), sensors, replace=False).tolist()
    errors = [(m.h[a] - h1[a]) / 0.01 + rng.normal() for a in logged]
    errors.append((dot(A[:, 0], m.q.values()) - A[:, 0] @ q1) / 0.1 + rng.normal())
    m.objective = pyo.Objective(expr=sum(e**2 for e in errors))
    m.limit = CardinalityConstraint(m.leak, kappa)
    return m


def phase_retrieval(seed, n=60, measurements=40, kappa=5):
    """A sparse signal from the squares of random projections."""
    rng = np.random.default_rng(seed)
    A, true = rng.normal(size=(measurements, n)), np.zeros(n)
    true[rng.choice(n, kappa, replace=False)] = rng.choice([-1, 1], kappa) * rng.uniform(
        0.5, 1.5, kappa
    )
    seen = (A @ true) ** 2 + 0.1 * rng.normal(size=measurements)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n), bounds=(-3, 3))
    m.objective = pyo.Objective(
        expr=sum((dot(a, m.x.values()) ** 2 - y) ** 2 for a, y in zip(A, seen, strict=False))
    )
    m.limit = CardinalityConstraint(m.x, kappa)
    return m


def lorenz_terms(seed, steps=60, kappa=7):
    """Seven of 30 quadratic terms of a chaotic system, and its states, from a noisy record."""
    rng = np.random.default_rng(seed)
    sigma, rho, beta = rng.uniform([9, 26, 2.4], [11, 30, 2.9])

    def rates(_, v):
        return [sigma * (v[1] - v[0]), v[0] * (rho - v[2]) - v[1], v[0] * v[1] - beta * v[2]]

    times = 2 + 0.025 * np.arange(steps + 1)
    truth = solve_ivp(rates, (0, times[-1]), rng.uniform(-10, 10, 3), t_eval=times, rtol=1e-9).y
    seen = (truth + 0.5 * rng.normal(size=truth.shape)).tolist()
    terms = [t for n in range(3) for t in itertools.combinations_with_replacement(range(3), n)]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(
        range(3), range(steps + 1), bounds=(-80, 80), initialize=lambda _, i, t: seen[i][t]
    )
    m.c = pyo.Var(range(3), range(len(terms)), bounds=(-100, 100), initialize=0)

    def rate(i, t):
        return sum(m.c[i, k] * pyo.prod(m.x[j, t] for j in term) for k, term in enumerate(terms))

    def trapezoid(m, i, t):
        return m.x[i, t + 1] - m.x[i, t] == 0.025 / 2 * (rate(i, t) + rate(i, t + 1))

    m.laws = pyo.Constraint(range(3), range(steps), rule=trapezoid)
    m.objective = pyo.Objective(expr=sum(((m.x[i, t] - seen[i][t]) / 0.5) ** 2 for i, t in m.x))
    m.limit = CardinalityConstraint(m.c, kappa)
    return m


def spectral_lines(seed, lines=24, channels=80, kappa=5):
    """Which few lines of a catalogue make up a spectrum, each with a shift and a width to fit?"""
    rng = np.random.default_rng(seed)
    axis, centres = np.linspace(0, 40, channels), np.sort(rng.uniform(3, 37, lines))
    seen = 0.02 * rng.normal(size=channels)
    for centre in rng.choice(centres, kappa, replace=False):
        offsets = (axis - centre - rng.uniform(-0.6, 0.6)) / rng.uniform(0.7, 2.2)
        seen += rng.uniform(0.4, 2) / (1 + offsets**2)
    m = pyo.ConcreteModel()
    m.height = pyo.Var(range(lines), bounds=(0, 4))
    m.shift = pyo.Var(range(lines), bounds=(-0.7, 0.7), initialize=0)
    m.width = pyo.Var(range(lines), bounds=(0.5, 2.5), initialize=1)

    def signal(at):
        near = np.flatnonzero(np.abs(centres - at) < 15).tolist()
        offsets = {k: (at - centres[k] - m.shift[k]) / m.width[k] for k in near}
        return sum(m.height[k] / (1 + offsets[k] ** 2) for k in near)

    errors = [(signal(at) - y) / 0.02 for at, y in zip(axis.tolist(), seen.tolist(), strict=True)]
    m.objective = pyo.Objective(expr=sum(e**2 for e in errors))
    m.limit = CardinalityConstraint(m.height, kappa)
    return m


def principal_component(seed, genes=80, samples=50, kappa=10):
    """The direction of most variance among those with few loadings."""
    rng = np.random.default_rng(seed)
    data = rng.normal(size=(samples, genes))
    data += 0.3 * rng.normal(size=(samples, 4)) @ rng.normal(size=(4, genes))
    data = (data - data.mean(0)) / data.std(0)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(genes), bounds=(-1, 1))
    m.length = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) == 1)
    variance = sum(dot(row, m.x.values()) ** 2 for row in data) / samples
    m.objective = pyo.Objective(expr=variance, sense=pyo.maximize)
    m.limit = CardinalityConstraint(m.x, kappa)
    return m
