"""The integers and sets of a problem in a program for HiGHS, which knows only whole numbers.

An integer's column counts its steps. Each window of a set gets a binary, in a last block of
columns, and a member may be nonzero only if a window that holds it is chosen.
"""

import numpy as np
import scipy.sparse as sp

from pyomo_cc.algorithms.domain.propagator import Propagator
from pyomo_cc.numerics.matrices import Indices, Vector, diagonal
from pyomo_cc.problem.choices import Choices
from pyomo_cc.subsolvers.mip import MixedIntegerProgram


def with_choices(program: MixedIntegerProgram, propagator: Propagator) -> MixedIntegerProgram:
    """The problem's variables are the program's first columns."""
    choices, width = propagator.choices, len(program.costs)
    if not len(choices):
        return program
    starts, holds = _windows(choices)
    members, count = choices.members, len(starts)
    picks = diagonal(np.ones(width))[members]
    lower, upper = propagator.lower[members], propagator.upper[members]
    of_sets = sp.csr_array(
        (np.ones(count), (choices.owners[starts], np.arange(count))), (len(choices.widths), count)
    )
    units, integer = _units(choices, width + count), np.r_[program.integer, np.ones(count, bool)]
    integer[choices.integers] = True
    rows = sp.bmat(
        [
            [program.rows, sp.csr_array((program.rows.shape[0], count))],
            [-picks, diagonal(np.maximum(upper, 0.0)) @ holds],
            [picks, diagonal(np.maximum(-lower, 0.0)) @ holds],
            [sp.csr_array((len(choices.widths), width)), of_sets],
        ]
    )
    zeros, ones = np.zeros(2 * len(members)), np.ones(len(choices.widths))
    bounds = np.array([np.r_[program.lower, np.zeros(count)], np.r_[program.upper, np.ones(count)]])
    least, most = np.where(integer, np.round(bounds / units), bounds)
    return MixedIntegerProgram(
        np.r_[program.costs, np.zeros(count)] * units,
        program.constant,
        sp.csc_array(rows @ diagonal(units)),
        np.r_[program.row_lower, zeros, ones],
        np.r_[program.row_upper, zeros + np.inf, ones],
        *(least, most, integer),
    )


def to_columns(choices: Choices, values: Vector) -> Vector:
    """From values of the program's columns as they were before `with_choices`."""
    starts, holds = _windows(choices)
    covered = np.abs(values[choices.members]) @ holds
    order = np.lexsort((-covered, choices.owners[starts]))
    chosen = np.zeros(len(starts))
    chosen[order[np.unique(choices.owners[starts][order], return_index=True)[1]]] = 1.0
    return np.r_[values / _units(choices, len(values)), chosen]


def from_columns(choices: Choices, answer: Vector) -> Vector:
    """With the zeros that the chosen windows ask for."""
    starts, holds = _windows(choices)
    values, chosen = np.split(answer, [len(answer) - len(starts)])
    values = values * _units(choices, len(values))
    values[choices.members[holds @ chosen < 1 / 2]] = 0.0
    return values


def _units(choices: Choices, width: int) -> Vector:
    units = np.ones(width)
    units[choices.integers] = choices.steps
    return units


def _windows(choices: Choices) -> tuple[Indices, sp.csr_array]:
    """The first member of each, and members by windows."""
    places, widths = np.arange(len(choices.members)), choices.widths[choices.owners]
    ends = np.searchsorted(choices.owners, choices.owners, side="right")
    starts = np.flatnonzero(places + widths <= ends)
    windows = np.repeat(np.arange(len(starts)), widths[starts])
    offsets = np.arange(len(windows)) - np.searchsorted(windows, windows)
    cells = starts[windows] + offsets, windows
    return starts, sp.csr_array((np.ones(len(windows)), cells), (len(places), len(starts)))
