"""Problems, starts and optimal values from W. Hock and K. Schittkowski, Test Examples for
Nonlinear Programming Codes, Lecture Notes in Economics and Mathematical Systems 187, 1981.

Each function takes the variables, and returns the objective to minimise and then the constraints.
"""

import math

import pyomo.environ as pyo
from pyomo.environ import cos, exp, log, sin

ROOT2 = math.sqrt(2)
PROBLEMS = {}


def problem(start, optimum, lower=None, upper=None):
    """A bound is one number for all the variables, or one for each."""

    def register(formulas):
        def build():
            size = len(start)
            lows, highs = (b if isinstance(b, tuple) else (b,) * size for b in (lower, upper))
            m = pyo.ConcreteModel()
            m.x = pyo.Var(range(size), bounds=lambda m, i: (lows[i], highs[i]))
            for x, value in zip(m.x.values(), start, strict=True):
                x.set_value(value, skip_validation=True)  # some starts are outside the bounds
            objective, *constraints = formulas(*m.x.values())
            m.objective = pyo.Objective(expr=objective)
            m.rows = pyo.Constraint(range(len(constraints)), rule=lambda m, k: constraints[k])
            return m, optimum

        PROBLEMS[formulas.__name__] = build

    return register


@problem((-2, 1), 0, lower=(None, -1.5))
def hs1(x1, x2):
    return (100 * (x2 - x1**2) ** 2 + (1 - x1) ** 2,)


@problem((0, 0), -math.sqrt(3) / 2 - math.pi / 3, lower=(-1.5, -3), upper=(4, 3))
def hs5(x1, x2):
    return (sin(x1 + x2) + (x1 - x2) ** 2 - 1.5 * x1 + 2.5 * x2 + 1,)


@problem((-1.2, 1), 0)
def hs6(x1, x2):
    return (1 - x1) ** 2, 10 * (x2 - x1**2) == 0


@problem((2, 2), -math.sqrt(3))
def hs7(x1, x2):
    return log(1 + x1**2) - x2, (1 + x1**2) ** 2 + x2**2 == 4


@problem((0, 0), -0.5)
def hs9(x1, x2):
    return sin(math.pi * x1 / 12) * cos(math.pi * x2 / 16), 4 * x1 - 3 * x2 == 0


@problem((-10, 10), -1)
def hs10(x1, x2):
    return x1 - x2, -3 * x1**2 + 2 * x1 * x2 - x2**2 + 1 >= 0


@problem((2, 2), 9 - 2.875 * math.sqrt(7))
def hs14(x1, x2):
    return (x1 - 2) ** 2 + (x2 - 1) ** 2, x1**2 / 4 + x2**2 <= 1, x1 - 2 * x2 + 1 == 0


@problem((20.1, 5.84), -6961.81381, lower=(13, 0), upper=100)
def hs19(x1, x2):
    return (
        (x1 - 10) ** 3 + (x2 - 20) ** 3,
        (x1 - 5) ** 2 + (x2 - 5) ** 2 >= 100,
        (x2 - 5) ** 2 + (x1 - 6) ** 2 <= 82.81,
    )


@problem((-1, -1), -99.96, lower=(2, -50), upper=50)
def hs21(x1, x2):
    return 0.01 * x1**2 + x2**2 - 100, 10 * x1 - x2 >= 10


@problem((-2.6, 2, 2), 0)
def hs26(x1, x2, x3):
    return (x1 - x2) ** 2 + (x2 - x3) ** 4, (1 + x2**2) * x1 + x3**4 == 3


@problem((0, 1.05, 2.9), -math.log(math.log(10)), lower=0, upper=(100, 100, 10))
def hs34(x1, x2, x3):
    return -x1, x2 >= exp(x1), x3 >= exp(x2)


@problem((0.5, 0.5, 0.5), 1 / 9, lower=0)
def hs35(x1, x2, x3):
    squares = 2 * x1**2 + 2 * x2**2 + x3**2 + 2 * x1 * x2 + 2 * x1 * x3
    return 9 - 8 * x1 - 6 * x2 - 4 * x3 + squares, x1 + x2 + 2 * x3 <= 3


@problem((-3, -1, -3, -1), 0, lower=-10, upper=10)
def hs38(x1, x2, x3, x4):
    valleys = 100 * (x2 - x1**2) ** 2 + (1 - x1) ** 2 + 90 * (x4 - x3**2) ** 2 + (1 - x3) ** 2
    return (valleys + 10.1 * ((x2 - 1) ** 2 + (x4 - 1) ** 2) + 19.8 * (x2 - 1) * (x4 - 1),)


@problem((2, 2, 2, 2), -1)
def hs39(x1, x2, x3, x4):
    return -x1, x2 - x1**3 - x3**2 == 0, x1**2 - x2 - x4**2 == 0


@problem((0, 0, 0, 0), -44)
def hs43(x1, x2, x3, x4):
    return (
        x1**2 + x2**2 + 2 * x3**2 + x4**2 - 5 * x1 - 5 * x2 - 21 * x3 + 7 * x4,
        x1**2 + x2**2 + x3**2 + x4**2 + x1 - x2 + x3 - x4 <= 8,
        x1**2 + 2 * x2**2 + x3**2 + 2 * x4**2 - x1 - x4 <= 10,
        2 * x1**2 + x2**2 + x3**2 + 2 * x1 - x2 - x4 <= 5,
    )


@problem((0.7, 0.2, 0.1), -26272.51448, lower=0, upper=1)
def hs62(x1, x2, x3):
    stages = (
        255 * log((x1 + x2 + x3 + 0.03) / (0.09 * x1 + x2 + x3 + 0.03))
        + 280 * log((x2 + x3 + 0.03) / (0.07 * x2 + x3 + 0.03))
        + 290 * log((x3 + 0.03) / (0.13 * x3 + 0.03))
    )
    return -32.174 * stages, x1 + x2 + x3 == 1


@problem((1, 1, 1), 6299.842428, lower=1e-5)
def hs64(x1, x2, x3):
    return (
        5 * x1 + 50000 / x1 + 20 * x2 + 72000 / x2 + 10 * x3 + 144000 / x3,
        4 / x1 + 32 / x2 + 120 / x3 <= 1,
    )


@problem((1, 5, 5, 1), 17.0140173, lower=1, upper=5)
def hs71(x1, x2, x3, x4):
    return (
        x1 * x4 * (x1 + x2 + x3) + x3,
        x1 * x2 * x3 * x4 >= 25,
        x1**2 + x2**2 + x3**2 + x4**2 == 40,
    )


@problem((1, 1, 1, 1), 29.894378, lower=0)
def hs73(x1, x2, x3, x4):
    spread = pyo.sqrt(0.28 * x1**2 + 0.19 * x2**2 + 20.5 * x3**2 + 0.62 * x4**2)
    return (
        24.55 * x1 + 26.75 * x2 + 39 * x3 + 40.5 * x4,
        2.3 * x1 + 5.6 * x2 + 11.1 * x3 + 1.3 * x4 >= 5,
        12 * x1 + 11.9 * x2 + 41.8 * x3 + 52.1 * x4 - 1.645 * spread >= 21,
        x1 + x2 + x3 + x4 == 1,
    )


@problem((0, 0, 0, 0), 5126.4981, lower=(0, 0, -0.55, -0.55), upper=(1200, 1200, 0.55, 0.55))
def hs74(x1, x2, x3, x4):
    return (
        3 * x1 + 1e-6 * x1**3 + 2 * x2 + 2e-6 / 3 * x2**3,
        (-0.55, x4 - x3, 0.55),
        1000 * sin(-x3 - 0.25) + 1000 * sin(-x4 - 0.25) + 894.8 == x1,
        1000 * sin(x3 - 0.25) + 1000 * sin(x3 - x4 - 0.25) + 894.8 == x2,
        1000 * sin(x4 - 0.25) + 1000 * sin(x4 - x3 - 0.25) + 1294.8 == 0,
    )


@problem((2, 2, 2, 2, 2), 0.24150513)
def hs77(x1, x2, x3, x4, x5):
    return (
        (x1 - 1) ** 2 + (x1 - x2) ** 2 + (x3 - 1) ** 2 + (x4 - 1) ** 4 + (x5 - 1) ** 6,
        x1**2 * x4 + sin(x4 - x5) == 2 * ROOT2,
        x2 + x3**4 * x4**2 == 8 + ROOT2,
    )


@problem(
    (-2, 2, 2, -1, -1),
    0.0539498478,
    lower=(-2.3, -2.3, -3.2, -3.2, -3.2),
    upper=(2.3, 2.3, 3.2, 3.2, 3.2),
)
def hs80(x1, x2, x3, x4, x5):
    return (
        exp(x1 * x2 * x3 * x4 * x5),
        x1**2 + x2**2 + x3**2 + x4**2 + x5**2 == 10,
        x2 * x3 - 5 * x4 * x5 == 0,
        x1**3 + x2**3 == -1,
    )


@problem((1, 2, 0, 4, 0, 1, 1), 680.6300573)
def hs100(x1, x2, x3, x4, x5, x6, x7):
    first = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2
    return (
        first + 10 * x5**6 + 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7,
        2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5 <= 127,
        7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5 <= 282,
        23 * x1 + x2**2 + 6 * x6**2 - 8 * x7 <= 196,
        4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7 <= 0,
    )


@problem((9,) * 10, -45.77846971, lower=2.001, upper=9.999)
def hs110(*x):
    return (sum(log(t - 2) ** 2 + log(10 - t) ** 2 for t in x) - math.prod(x) ** 0.2,)
