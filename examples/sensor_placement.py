"""Which sensors to read, and when, to estimate the two rate constants of a batch reactor.

In the reaction A -> B -> C, each concentration can be sampled at any of 24 times. A sample adds
the outer product of its sensitivities to the information matrix, whose determinant is maximised.
"""

import numpy as np
import pyomo.environ as pyo
from matplotlib.figure import Figure

from pyomo_cc import CardinalityConstraint, log_det

RATES = np.array([0.7, 0.2])  # the present estimates, per hour
HOURS = [0.5 * k for k in range(1, 25)]
NOISE = {"A": 0.02, "B": 0.03, "C": 0.02}  # the standard deviation of each sensor
SAMPLES, SENSORS = 4, 2
HABIT = [("B", 3.0), ("B", 6.0), ("B", 9.0), ("B", 12.0)]
PICTURE = "sensor_placement.png"


def concentration(species, hour, rates):
    a = np.exp(-rates[0] * hour)
    b = rates[0] / (rates[1] - rates[0]) * (a - np.exp(-rates[1] * hour))
    return {"A": a, "B": b, "C": 1 - a - b}[species]


def information(species, hour):
    """Return what one sample tells of the rates. A complex step gives the exact sensitivities."""
    slopes = [concentration(species, hour, RATES + 1e-20j * e).imag / 1e-20 for e in np.eye(2)]
    return np.outer(slopes, slopes) / NOISE[species] ** 2


def main():
    m = pyo.ConcreteModel()
    m.take = pyo.Var(list(NOISE), HOURS, domain=pyo.Binary)
    matrix = sum(information(*sample) * np.array(m.take[sample], object) for sample in m.take)
    m.information = pyo.Objective(expr=log_det(matrix), sense=pyo.maximize)
    m.samples = CardinalityConstraint(m.take, SAMPLES)
    m.sensors = CardinalityConstraint([list(m.take[species, :]) for species in NOISE], SENSORS)

    results = pyo.SolverFactory("cc_salm").solve(m)
    pyo.assert_optimal_termination(results)

    chosen = [take.index() for take in m.samples.support()]
    for species, hour in chosen:
        print(f"Sample {species} after {hour} hours")
    print(results.solver.message)

    figure = Figure(layout="constrained")
    axes = figure.subplots()
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = np.sqrt(-2 * np.log(0.05)) * np.array([np.cos(angles), np.sin(angles)])
    for label, samples in (("B every three hours", HABIT), ("the best four samples", chosen)):
        covariance = np.linalg.inv(sum(information(*sample) for sample in samples))
        axes.plot(*(RATES[:, None] + np.linalg.cholesky(covariance) @ circle), label=label)
    axes.set(xlabel="Rate of A to B", ylabel="Rate of B to C", title="95% confidence regions")
    axes.legend()
    figure.savefig(PICTURE, dpi=110)
    return m


if __name__ == "__main__":
    main()
