"""Small convex models from many fields, as their textbooks print them.

Each is bounded and smooth, so that a MIP solver takes it after `cc.bigm`, and is feasible on any
seed. `scale` multiplies the number of coefficients, and its square root multiplies kappa. Only the
public interface is used here, so that any released version can build them.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.linalg import expm

from pyomo_cc import CardinalityConstraint

Family = Callable[..., pyo.ConcreteModel]
FAMILIES: dict[str, Family] = {}


def _family(build: Family) -> Family:
    FAMILIES[build.__name__] = build
    return build


def dot(numbers: Iterable[float], terms: Iterable[Any]) -> Any:
    """Return the sum of products, without those whose number is zero."""
    return sum(float(a) * term for a, term in zip(numbers, terms, strict=True) if a)


def _by_root(scale: int, count: int) -> int:
    return round(count * scale**0.5)


def _distances(rng: np.random.Generator, sites: int, clients: int) -> np.ndarray:
    return np.linalg.norm(rng.random((sites, 1, 2)) - rng.random((clients, 2)), axis=2)


@_family
def predictive_control(seed: int, scale: int = 1) -> pyo.ConcreteModel:
    """Three masses on springs are brought to rest with few moves of the inputs."""
    springs = 2 * np.eye(3) - np.eye(3, k=1) - np.eye(3, k=-1)
    rates = np.zeros((9, 9))
    rates[:3, 3:6], rates[3:6] = np.eye(3), np.c_[-springs, -0.05 * np.eye(3), np.eye(3)]
    step, times = expm(0.4 * rates)[:6], range(12 * scale)
    start = [*np.random.default_rng(seed).uniform(-2, 2, 3).tolist(), 0, 0, 0]
    m = pyo.ConcreteModel()
    m.start = pyo.Param(range(6), initialize=dict(enumerate(start)), mutable=True)
    m.last = pyo.Param(range(3), initialize=0, mutable=True)
    m.x = pyo.Var(range(len(times) + 1), range(6), bounds=(-5, 5))
    m.u = pyo.Var(times, range(3), bounds=(-1, 1))
    m.first = pyo.Constraint(range(6), rule=lambda m, i: m.x[0, i] == m.start[i])
    m.law = pyo.Constraint(
        times,
        range(6),
        rule=lambda m, t, i: m.x[t + 1, i] == dot(step[i], [*m.x[t, :], *m.u[t, :]]),
    )
    effort = sum(u**2 for u in m.u.values())
    m.objective = pyo.Objective(expr=sum(x**2 for x in m.x.values()) + 0.1 * effort)
    moves = [m.u[t, j] - (m.u[t - 1, j] if t else m.last[j]) for t, j in m.u]
    m.few = CardinalityConstraint(moves, _by_root(scale, 4))
    return m


@_family
def congested_sites(seed: int, scale: int = 1) -> pyo.ConcreteModel:
    """Clients are served from few sites, each a queue with the delay load / (rate - load)."""
    rng = np.random.default_rng(seed)
    sites, clients, kappa = (_by_root(scale, count) for count in (15, 40, 4))
    distance, need = _distances(rng, sites, clients), rng.uniform(1, 3, clients)
    rate = (rng.uniform(1.1, 1.6, sites) * need.sum() / kappa).tolist()
    m = pyo.ConcreteModel()
    m.share = pyo.Var(range(sites), range(clients), bounds=(0, 1))
    m.flow = pyo.Var(range(sites), bounds=lambda m, i: (0, 0.98 * rate[i]))
    m.served = pyo.Constraint(range(clients), rule=lambda m, j: sum(m.share[:, j]) == 1)
    m.arrivals = pyo.Constraint(
        range(sites), rule=lambda m, i: m.flow[i] == dot(need, m.share[i, :])
    )
    delay = sum(flow / (rate[i] - flow) for i, flow in m.flow.items())
    m.objective = pyo.Objective(expr=dot((need * distance).ravel(), m.share.values()) + 0.5 * delay)
    m.few = CardinalityConstraint(m.flow, kappa)
    return m


@_family
def thinned_array(seed: int, scale: int = 1) -> pyo.ConcreteModel:
    """An antenna with few elements and complex weights has the lowest side lobe."""
    elements, angles, aperture = (_by_root(scale, count) for count in (14, 15, 4))
    places = np.sort(np.random.default_rng(seed).uniform(0, aperture, elements))
    m = pyo.ConcreteModel()
    m.re, m.im = (pyo.Var(range(elements), bounds=(-1, 1)) for _ in range(2))
    m.peak, m.lobes = pyo.Var(bounds=(0, 2)), pyo.ConstraintList()
    m.gain = pyo.Constraint(expr=sum(m.re.values()) == 1)
    m.phase = pyo.Constraint(expr=sum(m.im.values()) == 0)
    weights = [*m.re.values(), *m.im.values()]
    for u in np.r_[np.linspace(-1, -1 / aperture, angles), np.linspace(1 / aperture, 1, angles)]:
        c, s = np.cos(2 * np.pi * places * u), np.sin(2 * np.pi * places * u)
        real, imaginary = dot(np.r_[c, -s], weights), dot(np.r_[s, c], weights)
        m.lobes.add(pyo.sqrt(real**2 + imaginary**2) <= m.peak)
    m.objective = pyo.Objective(expr=m.peak)
    m.few = CardinalityConstraint([[m.re[i], m.im[i]] for i in m.re], _by_root(scale, 6))
    return m


@_family
def minimax_filter(seed: int, scale: int = 1) -> pyo.ConcreteModel:
    """A low-pass filter with few taps has the least ripple. The model is linear."""
    taps, passed, stopped, kappa = (_by_root(scale, count) for count in (26, 40, 120, 10))
    edge, transition = np.random.default_rng(seed).uniform(0.15, 0.3), 0.09 / scale**0.5
    m = pyo.ConcreteModel()
    m.h, m.error, m.band = pyo.Var(range(taps), bounds=(-1, 1)), pyo.Var(), pyo.ConstraintList()
    for w in np.r_[np.linspace(0, edge, passed), np.linspace(edge + transition, 1, stopped)]:
        miss = dot(np.cos(np.pi * w * np.arange(taps)), m.h.values()) - float(w <= edge)
        m.band.add(miss <= m.error)
        m.band.add(-miss <= m.error)
    m.objective, m.few = pyo.Objective(expr=m.error), CardinalityConstraint(m.h, kappa)
    return m


@_family
def media_budget(seed: int, scale: int = 1) -> pyo.ConcreteModel:
    """A budget is spent on few channels, each with a saturating response."""
    rng, channels = np.random.default_rng(seed), 40 * scale
    top, half = rng.uniform(0.5, 4, channels).tolist(), rng.uniform(0.2, 1.5, channels).tolist()
    m = pyo.ConcreteModel()
    m.spend = pyo.Var(range(channels), bounds=(0, 7))
    m.budget = pyo.Constraint(expr=sum(m.spend.values()) <= _by_root(scale, 7))
    response = sum(top[i] * x / (half[i] + x) for i, x in m.spend.items())
    m.objective = pyo.Objective(expr=response, sense=pyo.maximize)
    m.few = CardinalityConstraint(m.spend, _by_root(scale, 8), min_magnitude=0.1)
    return m


@_family
def unmixing(seed: int, scale: int = 1) -> pyo.ConcreteModel:
    """Nonnegative amounts of a few spectra make up a measured one."""
    rng, spectra = np.random.default_rng(seed), _by_root(scale, 60)
    band = np.linspace(0, 1, _by_root(scale, 80))
    ranges = (0.1, 0.5), (0, 1), (0.01, 0.06)
    depth, centre, width = (rng.uniform(*ends, (spectra, 5, 1)) for ends in ranges)
    library = np.exp(-(depth * np.exp(-(((band - centre) / width) ** 2))).sum(1)).T
    seen = library @ rng.dirichlet(np.full(spectra, 0.2)) + rng.normal(0, 0.003, len(band))
    m = pyo.ConcreteModel()
    m.amount = pyo.Var(range(spectra), bounds=(0, 2))
    misses = (
        dot(row, m.amount.values()) - y for row, y in zip(library, seen.tolist(), strict=True)
    )
    m.objective = pyo.Objective(expr=sum(miss**2 for miss in misses))
    m.few = CardinalityConstraint(m.amount, _by_root(scale, 3))
    return m


@_family
def two_stage_capacity(seed: int, scale: int = 1) -> pyo.ConcreteModel:
    """Capacity is built at a few sites before the demand is known. The model is linear."""
    rng, size = np.random.default_rng(seed), _by_root(scale, 12)
    distance = _distances(rng, size, size)
    demand = rng.lognormal(0, 0.5, (10, size)) * rng.uniform(5, 15, size)
    cases, sites, clients = range(10), range(size), range(size)
    m = pyo.ConcreteModel()
    m.size = pyo.Var(sites, bounds=(0, 80))
    m.sent = pyo.Var(cases, sites, clients, bounds=(0, None))
    m.short = pyo.Var(cases, clients, bounds=(0, None))
    m.met = pyo.Constraint(
        cases, clients, rule=lambda m, s, j: sum(m.sent[s, :, j]) + m.short[s, j] == demand[s, j]
    )
    m.held = pyo.Constraint(cases, sites, rule=lambda m, s, i: sum(m.sent[s, i, :]) <= m.size[i])
    transport = sum(distance[i, j] * m.sent[s, i, j] for s, i, j in m.sent)
    running = (transport + 2 * sum(m.short.values())) / len(cases)
    m.objective = pyo.Objective(expr=dot(rng.uniform(0.2, 0.4, size), m.size.values()) + running)
    m.few = CardinalityConstraint(m.size, _by_root(scale, 4))
    return m


@_family
def production_plan(seed: int, scale: int = 1) -> pyo.ConcreteModel:
    """A plant meets a seasonal demand from stock or late, with few changes of its rate."""
    rng, weeks = np.random.default_rng(seed), range(26 * scale)
    season = np.sin(2 * np.pi * (np.array(weeks) / 17 + rng.random()))
    demand = (800 + 300 * season + rng.normal(0, 90, len(weeks))).round().tolist()
    m = pyo.ConcreteModel()
    m.rate = pyo.Var(weeks, bounds=(0, 1400))
    m.stock, m.backlog = (pyo.Var(weeks, within=pyo.NonNegativeReals) for _ in range(2))
    m.balance, before = pyo.ConstraintList(), 200
    for t in weeks:
        m.balance.add(m.stock[t] - m.backlog[t] == before + m.rate[t] - demand[t])
        before = m.stock[t] - m.backlog[t]
    costs = (0.004 * (m.rate[t] - 800) ** 2 + 0.5 * m.stock[t] + 3 * m.backlog[t] for t in weeks)
    m.objective = pyo.Objective(expr=sum(costs))
    changes = [m.rate[t] - m.rate[t - 1] for t in weeks[1:]]
    m.few = CardinalityConstraint(changes, _by_root(scale, 4))
    return m


@_family
def index_tracking(seed: int, scale: int = 1) -> pyo.ConcreteModel:
    """Few stocks follow an index, and keep the weight of each of four sectors near its own."""
    rng, n = np.random.default_rng(seed), 24 * scale
    sector, index = np.arange(n) % 4 == np.arange(4)[:, None], rng.dirichlet(np.full(n, 1.5))
    loadings = np.c_[rng.normal(16, 4, n), sector.T * rng.normal(10, 3, (n, 1))]
    covariance = loadings @ loadings.T + np.diag(rng.uniform(12, 30, n) ** 2)
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(n), bounds=(0, 1))
    m.invested = pyo.Constraint(expr=sum(m.w.values()) == 1)
    active = [m.w[i] - weight for i, weight in enumerate(index.tolist())]
    m.sectors = pyo.Constraint(range(4), rule=lambda m, s: (-0.03, dot(sector[s], active), 0.03))
    m.objective = pyo.Objective(expr=sum(active[i] * dot(covariance[i], active) for i in m.w))
    m.few = CardinalityConstraint(m.w, _by_root(scale, 6))
    return m


@_family
def feed_blend(seed: int, scale: int = 1) -> pyo.ConcreteModel:
    """The cheapest tonne of feed from few silos has each nutrient in range. The model is linear."""
    rng = np.random.default_rng(seed)
    ingredients, nutrients, kappa = (_by_root(scale, count) for count in (45, 12, 6))
    content = rng.gamma(2, 0.5, (nutrients, ingredients))
    price = 0.25 * content.mean(0) * rng.uniform(0.6, 1.4, ingredients)
    content *= 10 ** rng.uniform(-3, 0, (nutrients, 1))
    # Today's recipe has kappa ingredients, and lies within the ranges.
    today = 1000 * content[:, rng.choice(ingredients, kappa, replace=False)].mean(1)
    m = pyo.ConcreteModel()
    m.kg = pyo.Var(range(ingredients), bounds=(0, 400))
    m.tonne = pyo.Constraint(expr=sum(m.kg.values()) == 1000)
    m.nutrient = pyo.Constraint(
        range(nutrients),
        rule=lambda m, k: (0.9 * today[k], dot(content[k], m.kg.values()), 1.25 * today[k]),
    )
    m.objective = pyo.Objective(expr=dot(price, m.kg.values()))
    m.few = CardinalityConstraint(m.kg, kappa, min_magnitude=20)
    return m


@_family
def redispatch(seed: int, scale: int = 1) -> pyo.ConcreteModel:
    """Few units leave their schedule, to cut the cost of a DC power flow within its line limits."""
    rng, n = np.random.default_rng(seed), 40 * scale
    chords = [(i, (i + int(rng.integers(2, 9))) % n) for i in range(0, n, 2)]
    lines = [(i, (i + 1) % n) for i in range(n)] + chords
    incidence = np.array([np.eye(1, n, i)[0] - np.eye(1, n, j)[0] for i, j in lines])
    megawatts_per_radian = rng.uniform(500, 2000, (len(lines), 1)) * incidence
    load, plan = rng.uniform(20, 120, n), rng.uniform(30, 110, n)
    plan *= load.sum() / plan.sum()
    angles = np.linalg.lstsq(incidence.T @ megawatts_per_radian, plan - load, rcond=None)[0]
    rating = np.abs(megawatts_per_radian @ angles) + rng.uniform(10, 60, len(lines))
    linear, quadratic = rng.uniform(15, 45, n).tolist(), rng.uniform(0.02, 0.12, n).tolist()
    m = pyo.ConcreteModel()
    m.p, m.angle = pyo.Var(range(n), bounds=(0, 220)), pyo.Var(range(n))
    m.flow = pyo.Var(range(len(lines)), bounds=lambda m, k: (-rating[k], rating[k]))
    m.reference = pyo.Constraint(expr=m.angle[0] == 0)
    m.ohm = pyo.Constraint(
        range(len(lines)),
        rule=lambda m, k: m.flow[k] == dot(megawatts_per_radian[k], m.angle.values()),
    )
    m.kirchhoff = pyo.Constraint(
        range(n), rule=lambda m, i: m.p[i] - load[i] == dot(incidence[:, i], m.flow.values())
    )
    m.objective = pyo.Objective(
        expr=sum(linear[i] * p + quadratic[i] * p**2 for i, p in m.p.items())
    )
    m.few = CardinalityConstraint([p - float(plan[i]) for i, p in m.p.items()], _by_root(scale, 6))
    return m


def regression_data(seed: int, rows: int, columns: int) -> tuple[np.ndarray, list[float]]:
    """Return correlated columns, and a response to all of them whose noise has heavy tails."""
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(rows, columns)) + 0.6 * rng.normal(size=(rows, 1))
    effects = rng.normal(size=columns) * rng.permutation(0.9 ** np.arange(columns))
    return design, (2 + design @ effects + rng.standard_t(3, rows)).tolist()


@_family
def quantile_regression(seed: int, scale: int = 1) -> pyo.ConcreteModel:
    """Few columns predict the upper quartile, in Koenker and Bassett's linear program."""
    rows, columns, kappa = (_by_root(scale, count) for count in (100, 22, 5))
    design, response = regression_data(seed, rows, columns)
    m = pyo.ConcreteModel()
    m.beta, m.intercept = pyo.Var(range(columns), bounds=(-5, 5)), pyo.Var()
    m.over, m.under = (pyo.Var(range(rows), within=pyo.NonNegativeReals) for _ in range(2))
    m.fit = pyo.ConstraintList()
    for i, y in enumerate(response):
        m.fit.add(m.intercept + dot(design[i], m.beta.values()) + m.over[i] - m.under[i] == y)
    m.objective = pyo.Objective(expr=0.75 * sum(m.over.values()) + 0.25 * sum(m.under.values()))
    m.few = CardinalityConstraint(m.beta, kappa)
    return m


@_family
def road_widening(seed: int, scale: int = 1) -> pyo.ConcreteModel:
    """Few links of a grid are widened, for the least travel time to a corner with BPR delays."""
    rng, rows, columns = np.random.default_rng(seed), _by_root(scale, 3), _by_root(scale, 3)
    nodes = [(i, j) for i in range(rows) for j in range(columns)]
    links = [(a, b) for a in nodes for b in ((a[0] + 1, a[1]), (a[0], a[1] + 1)) if b in nodes]
    trips, n = rng.uniform(0.5, 1.5, len(nodes) - 1) / scale**0.5, len(links)
    minutes, lanes = rng.uniform(2, 8, n).tolist(), rng.uniform(1, 2.5, n).tolist()
    m = pyo.ConcreteModel()
    m.flow, m.added = pyo.Var(range(n), bounds=(0, trips.sum())), pyo.Var(range(n), bounds=(0, 3))
    m.conserved = pyo.ConstraintList()
    for node, leaving in zip(nodes[:-1], trips.tolist(), strict=True):
        signs = [(a == node) - (b == node) for a, b in links]
        m.conserved.add(dot(signs, m.flow.values()) == leaving)
    travel = sum(
        minutes[k] * x * (1 + 0.15 * (x / (lanes[k] + m.added[k])) ** 4) for k, x in m.flow.items()
    )
    m.objective = pyo.Objective(expr=travel + dot(rng.uniform(0.3, 1, n), m.added.values()))
    m.few = CardinalityConstraint(m.added, _by_root(scale, 2))
    return m


@_family
def water_filling(seed: int, scale: int = 1) -> pyo.ConcreteModel:
    """A radio sends the most bits over few channels, within limits on its interference."""
    rng, channels, budget = np.random.default_rng(seed), 48 * scale, _by_root(scale, 200)
    gain, leakage = rng.exponential(0.5, channels).tolist(), rng.exponential(1, (4, channels))
    m = pyo.ConcreteModel()
    m.milliwatts = pyo.Var(range(channels), bounds=(0, 100))
    m.budget = pyo.Constraint(expr=sum(m.milliwatts.values()) <= budget)
    m.interference = pyo.Constraint(
        range(4), rule=lambda m, k: dot(leakage[k], m.milliwatts.values()) <= 0.6 * budget
    )
    nats = sum(pyo.log(1 + gain[i] * p) for i, p in m.milliwatts.items())
    m.objective = pyo.Objective(expr=nats / np.log(2), sense=pyo.maximize)
    m.few = CardinalityConstraint(m.milliwatts, _by_root(scale, 6))
    return m


@_family
def support_vectors(seed: int, scale: int = 1) -> pyo.ConcreteModel:
    """A support vector machine with a soft margin uses few features."""
    rows, columns, kappa = (_by_root(scale, count) for count in (80, 18, 4))
    design, response = regression_data(seed, rows, columns)
    labels = np.where(response > np.median(response), 1, -1).tolist()
    m = pyo.ConcreteModel()
    m.w, m.b = pyo.Var(range(columns), bounds=(-4, 4)), pyo.Var()
    m.slack = pyo.Var(range(rows), within=pyo.NonNegativeReals)
    m.margin = pyo.Constraint(
        range(rows),
        rule=lambda m, i: labels[i] * (dot(design[i], m.w.values()) + m.b) >= 1 - m.slack[i],
    )
    m.objective = pyo.Objective(expr=0.5 * sum(w**2 for w in m.w.values()) + sum(m.slack.values()))
    m.few = CardinalityConstraint(m.w, kappa)
    return m
