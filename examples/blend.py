"""The cheapest petrol from at most four streams, whose properties do not blend linearly.

The figures are made up, in the range of real refinery streams.
"""

import pandas as pd
import pyomo.environ as pyo

from pyomo_cc import CardinalityConstraint

# Cost per litre, research octane number, vapour pressure in kPa, kg per litre, sulphur in mg
# per kg, the shares of aromatics and olefins, and the largest share of the blend.
STREAMS = pd.DataFrame.from_dict(
    {
        "butane": (0.32, 93, 360, 0.58, 5, 0.00, 0.00, 0.10),
        "light naphtha": (0.48, 68, 78, 0.66, 2, 0.02, 0.00, 0.40),
        "isomerate": (0.58, 88, 92, 0.65, 1, 0.00, 0.00, 0.40),
        "light reformate": (0.60, 94, 30, 0.77, 1, 0.52, 0.01, 0.60),
        "heavy reformate": (0.66, 103, 12, 0.84, 1, 0.78, 0.01, 0.50),
        "light cracked": (0.55, 93, 68, 0.69, 16, 0.08, 0.42, 0.50),
        "heavy cracked": (0.53, 90, 10, 0.81, 34, 0.48, 0.12, 0.40),
        "alkylate": (0.72, 96, 32, 0.70, 4, 0.00, 0.00, 0.50),
        "toluene": (0.80, 116, 7, 0.87, 0, 1.00, 0.00, 0.15),
        "ETBE": (0.84, 118, 28, 0.75, 3, 0.00, 0.00, 0.15),
    },
    orient="index",
    columns=["cost", "octane", "pressure", "density", "sulphur", "aromatics", "olefins", "most"],
)
TANKS = 4
SMALLEST_SHARE = 0.03


def main():
    s = STREAMS
    m = pyo.ConcreteModel()
    m.share = pyo.Var(s.index.tolist(), bounds=lambda m, i: (0, s.most[i]))

    def blended(values):
        return sum(values[i] * m.share[i] for i in m.share)

    m.cost = pyo.Objective(expr=blended(s.cost))
    m.whole = pyo.Constraint(expr=sum(m.share.values()) == 1)
    m.aromatics = pyo.Constraint(expr=blended(s.aromatics) <= 0.35)
    m.olefins = pyo.Constraint(expr=blended(s.olefins) <= 0.18)
    # Aromatics and olefins together give less octane than their average.
    m.octane = pyo.Constraint(
        expr=blended(s.octane) - 12 * blended(s.aromatics) * blended(s.olefins) >= 95
    )
    m.pressure = pyo.Constraint(expr=(45, blended(s.pressure**1.25) ** 0.8, 60))
    # The sulphur limit is by mass, and the shares are by volume.
    m.sulphur = pyo.Constraint(expr=blended(s.sulphur * s.density) / blended(s.density) <= 10)
    m.tanks = CardinalityConstraint(m.share, TANKS, min_magnitude=SMALLEST_SHARE)

    results = pyo.SolverFactory("cc_salm").solve(m)
    pyo.assert_optimal_termination(results)

    for share in m.tanks.support():
        print(f"{share.index():16} {share.value:6.1%}")
    print(f"Cost {m.cost():.4f} per litre, {results.solver.stationarity}")
    print(f"Octane {m.octane():.1f}, {m.pressure():.1f} kPa, sulphur {m.sulphur():.1f} mg/kg")
    return m


if __name__ == "__main__":
    main()
