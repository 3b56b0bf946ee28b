"""Other ways to write the same model. Each takes a description and a random generator."""

import itertools
import math
from dataclasses import replace

from benchmarks.claims.drawing.rows import sum_of
from benchmarks.judges.description import Row
from benchmarks.judges.functions import Affine, Function, linear


def sums_of_rows(description):
    pairs = itertools.combinations([row for row in description.rows if row.body.is_linear], 2)
    return [row for pair in pairs if (row := sum_of(*pair))]


def capped_variables(description):
    return [i for i, v in enumerate(description.variables) if math.isfinite(v.upper)]


def repeat_a_row(description, rng):
    return replace(description, rows=(*description.rows, rng.choice(description.rows)))


def add_the_sum_of_two_rows(description, rng):
    return replace(description, rows=(*description.rows, rng.choice(sums_of_rows(description))))


def add_a_constant(description, rng):
    constant = linear({}, rng.choice((1e3, -1e3, 1e6)))
    return replace(description, objective=description.objective + constant)


def write_infinity_as_1e20(description, rng):
    return replace(description, infinity=1e20)


def loosen_a_bound_that_a_row_restates(description, rng):
    i = rng.choice(capped_variables(description))
    old = description.variables[i]
    cap = Row(linear({i: 1.0}), upper=old.upper, unit=old.unit)
    loose = _with_variable(description, i, upper=1e20 / old.unit)
    return replace(loose, rows=(*description.rows, cap))


def change_a_unit(description, rng):
    i = rng.choice(list(description.limits[0].entries[0].members[0].coefficients))
    others = [unit for unit in (1e-3, 1.0, 1e6) if unit != description.variables[i].unit]
    return _with_variable(description, i, unit=rng.choice(others))


def permute(description, rng):
    """The variables, rows, limits, entries and terms."""

    def shuffled(items):
        items = list(items)
        return tuple(rng.sample(items, len(items)))

    order = shuffled(range(len(description.variables)))

    def moved(values):
        return values and tuple(values[i] for i in order)

    def form(old):
        pairs = sorted((order.index(i), a) for i, a in old.coefficients.items())
        return Affine(dict(pairs), old.constant)

    def function(old):
        return Function(
            shuffled(
                replace(
                    term, argument=form(term.argument), factor=term.factor and form(term.factor)
                )
                for term in old.terms
            )
        )

    def limit(old):
        entries = (replace(entry, members=tuple(map(form, entry.members))) for entry in old.entries)
        return replace(old, entries=shuffled(entries))

    return replace(
        description,
        variables=moved(description.variables),
        objective=function(description.objective),
        rows=shuffled(replace(row, body=function(row.body)) for row in description.rows),
        limits=shuffled(map(limit, description.limits)),
        start=moved(description.start),
        planted=moved(description.planted),
        ray=moved(description.ray),
    )


def _with_variable(description, i, **changes):
    variables = list(description.variables)
    variables[i] = replace(variables[i], **changes)
    return replace(description, variables=tuple(variables))


REWRITES = [
    repeat_a_row,
    add_the_sum_of_two_rows,
    add_a_constant,
    write_infinity_as_1e20,
    loosen_a_bound_that_a_row_restates,
    change_a_unit,
    permute,
]
