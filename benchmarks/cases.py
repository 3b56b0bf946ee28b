"""The cases of reference.csv, and the way from a case to its model."""

import csv
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pyomo.environ as pyo

from benchmarks.problems import models, readers

FAMILIES = ("orlib", "fg", "buyin", "regression", "logistic", "minlplib", "qplib")
Builder = Callable[[], pyo.ConcreteModel]


@dataclass(frozen=True)
class Case:
    family: str
    instance: str
    kappa: int
    level: float | None = None
    """Where an `orlib` case puts the required return."""
    best: float = math.nan
    """The lowest objective known. Only the report reads it."""
    status: str = ""
    """Where `best` comes from."""


def read_cases(data_folder: Path | str) -> list[Case]:
    """From the table beside this file, unless the data folder has one of its own."""
    own = Path(data_folder) / "reference.csv"
    with open(own if own.is_file() else Path(__file__).with_name(own.name), newline="") as file:
        return [
            Case(
                row["family"],
                row["instance"],
                int(row["kappa"]),
                float(row["level"]) if row["level"] else None,
                float(row["best"]),
                row["status"],
            )
            for row in csv.DictReader(file)
        ]


def prepare(case: Case, data_folder: Path | str) -> Builder:
    """Read the case's files. The function returned only builds the model, so it can be timed."""
    folder, instance, kappa = Path(data_folder), case.instance, case.kappa
    match case.family:
        case "orlib":
            if case.level is None:
                raise ValueError(f"The orlib case '{instance}' needs a level, such as 0.3.")
            market = readers.read_orlib(folder, instance, case.level)
            return partial(models.mean_variance, market, kappa)
        case "fg" | "buyin":
            market = readers.read_frangioni_gentile(folder, instance)
            return partial(models.mean_variance, market, kappa, buy_in=case.family == "buyin")
        case "regression":
            return partial(models.least_squares, readers.read_regression(folder, instance), kappa)
        case "logistic":
            return partial(models.logistic, readers.read_classes(folder, instance), kappa)
        case "minlplib":
            return partial(models.conic_portfolio, readers.read_minlplib(folder, instance), kappa)
        case "qplib":
            return partial(models.simplex_quadratic, readers.read_qplib(folder, instance), kappa)
    raise ValueError(f"Unknown family '{case.family}'. The families are {', '.join(FAMILIES)}.")
