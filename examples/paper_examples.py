"""Examples 3.1 and 3.2 of Pang, Xue and Xu, and a disc whose minimiser has no multipliers.

Prints the tag of some points of each, and draws them with the feasible set and SALM's path.
"""

import math

import pyomo.environ as pyo
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle

from pyomo_cc import CardinalityConstraint, classify

PICTURE = "paper_examples.png"
FEASIBLE, PATH = "#9ecae1", "#555555"
MARKERS = {"CC-M": ("o", "#1b7837"), "CC-PAM": ("D", "#762a83"), "CC-AM": ("s", "#e08214")}
REFUTED = ("X", "#b2182b")
HALF_CHORD = math.sqrt(3) / 2
# The default first penalty is weaker, and its first iterates lie far outside the disc's picture.
OPTIONS = {"preset": "paper", "rho_0": 1}


def nearest_to_ones(size, kappa):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(pyo.RangeSet(size))
    m.distance = pyo.Objective(expr=((m.x[1] - 1) ** 2 + (m.x[2] - 1) ** 2) / 2)
    m.limit = CardinalityConstraint(m.x, kappa)
    return m


def example_3_1(axes):
    m = nearest_to_ones(3, kappa=2)
    m.sign = pyo.Constraint(expr=m.x[1] * m.x[3] <= 0)
    axes.set(title="Example 3.1, in the plane $x_3 = 0$", xlim=(-0.3, 1.7), ylim=(-0.3, 1.7))
    axes.add_patch(Rectangle((-1, -1), 3, 3, color=FEASIBLE, alpha=0.5))
    return m, [(1, 1, 0), (0.3, 1, 0), (0.3, 0.4, 0)], (0.3, 1, 0)


def example_3_2(axes):
    axes.set(title="Example 3.2", xlim=(-0.5, 1.5), ylim=(-0.5, 1.5))
    axes.plot([-1, 2, math.nan, 0, 0], [0, 0, math.nan, -1, 2], color=FEASIBLE, linewidth=6)
    return nearest_to_ones(2, kappa=1), [(0, 0), (1, 0), (0, 1)], (0, 0)


def disc(axes):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2])
    m.cost = pyo.Objective(expr=m.x[1] + 10 * m.x[2])
    m.inside = pyo.Constraint(expr=(m.x[1] - 0.5) ** 2 + (m.x[2] - 1) ** 2 <= 1)
    m.limit = CardinalityConstraint(m.x, 1)
    axes.set(title="The disc", xlim=(-1.1, 1.8), ylim=(-0.8, 2.1))
    axes.add_patch(Circle((0.5, 1), 1, fill=False, color="grey", linestyle=":"))
    chord = [1 - HALF_CHORD, 1 + HALF_CHORD]
    axes.plot([0, 0], chord, color=FEASIBLE, linewidth=6, label="feasible set")
    axes.plot(0.5, 0, "o", color=FEASIBLE, markersize=16)
    return m, [(0.5, 0), (0, chord[0]), (0, 1)], (0.3, 1.6)


def load(m, point):
    m.x.set_values(dict(zip(m.x, point, strict=True)))


def draw_point(axes, point, report):
    marker, colour = MARKERS.get(report.tag, REFUTED)
    axes.plot(*point[:2], marker, color=colour, markersize=8, zorder=3)
    label = report.tag + ("\nminimiser" if report.local_minimizer else "")
    shift, side = (8, "left") if point[0] else (-8, "right")
    place = {"xytext": (shift, -8), "textcoords": "offset points", "ha": side, "va": "top"}
    axes.annotate(label, point[:2], color=colour, **place)


def main():
    figure = Figure(figsize=(13, 5), layout="constrained")
    solved = []
    for axes, example in zip(figure.subplots(1, 3), (example_3_1, example_3_2, disc), strict=True):
        m, points, start = example(axes)
        print(example.__name__)
        for point in points:
            load(m, point)
            report = classify(m)
            shown = ", ".join(f"{value:.3g}" for value in point)
            print(f"  ({shown}): {report.tag}, local minimiser: {report.local_minimizer}")
            draw_point(axes, point, report)

        load(m, start)
        results = pyo.SolverFactory("cc_salm").solve(m, options=OPTIONS)
        path = [start[:2], *((step.x[m.x[1]], step.x[m.x[2]]) for step in results.solver.history)]
        axes.plot(*zip(*path, strict=True), ".-", color=PATH, linewidth=1, label="SALM's path")
        axes.set(xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
        axes.locator_params(nbins=6)
        print(f"  SALM from {start}: {results.solver.stationarity} after {len(path) - 1} steps")
        solved.append((m, path))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(PICTURE, dpi=110)
    print(f"Saved {PICTURE}")
    return solved


if __name__ == "__main__":
    main()
