"""The file formats of the public data sets, read into arrays."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Market:
    returns: Array
    covariance: Array
    required_return: float
    buy_ins: Array
    caps: Array


@dataclass(frozen=True)
class Samples:
    features: Array
    response: Array


@dataclass(frozen=True)
class ConicPortfolio:
    """A MINLPLib instance without its binaries; `counted` are the variables they switched."""

    bounds: dict[str, tuple[float | None, float | None]]
    rows: list[dict[str, Any]]
    counted: list[str]


def read_orlib(folder: Path, instance: str, level: float) -> Market:
    """`level` places the required return between the mean asset's (0) and the best one's (1)."""
    numbers = _numbers(folder / "orlib" / f"{instance}.txt")
    n = int(numbers[0])
    returns, deviations = numbers[1 : 1 + 2 * n].reshape(n, 2).T
    triples = numbers[1 + 2 * n :].reshape(-1, 3)
    rows, columns = triples[:, :2].astype(int).T - 1
    correlation = np.zeros((n, n))
    correlation[rows, columns] = correlation[columns, rows] = triples[:, 2]
    required = float(returns.mean() + level * (returns.max() - returns.mean()))
    covariance = correlation * np.outer(deviations, deviations)
    return Market(returns, covariance, required, np.zeros(n), np.ones(n))


def read_frangioni_gentile(folder: Path, instance: str) -> Market:
    stem = folder / "frangioni_gentile" / instance
    returns = _numbers(Path(f"{stem}.txt"))[1::2]
    covariance = _numbers(Path(f"{stem}.mat"))[1:].reshape(len(returns), len(returns))
    required = float(Path(f"{stem}.rho").read_text().split()[0])
    buy_ins, caps = _numbers(Path(f"{stem}.bds")).reshape(-1, 2).T
    return Market(returns, covariance, required, buy_ins, caps)


def read_regression(folder: Path, instance: str) -> Samples:
    path = folder / "regression" / f"{instance}.csv"
    table = np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)
    return Samples(table[:, :-1], table[:, -1])


def read_classes(folder: Path, instance: str) -> Samples:
    """Standardised features without the constant ones, and a response of -1 or +1."""
    paths = [p for p in sorted((folder / "logistic").iterdir()) if instance in (p.stem, p.name)]
    if not paths:
        raise FileNotFoundError(f"No file named '{instance}' in {folder / 'logistic'}.")
    lines = paths[0].read_text().replace(",", " ").splitlines()
    table = np.array([line.split() for line in lines if line.strip()])
    if paths[0].stem == "wdbc":
        labels, features = table[:, 1], table[:, 2:].astype(float)
    else:
        labels, features = table[:, -1], table[:, :-1].astype(float)
    features = features[:, np.ptp(features, axis=0) > 0]
    standardised = (features - features.mean(axis=0)) / features.std(axis=0)
    return Samples(standardised, np.where(labels == max(labels), 1.0, -1.0))


def read_minlplib(folder: Path, instance: str) -> ConicPortfolio:
    content = json.loads((folder / "minlplib" / f"{instance}.json").read_text())
    variables = content["variables"]
    bounds = {name: (v["lb"], v["ub"]) for name, v in variables.items() if not v["binary"]}
    rows, counted = [], []
    for row in content["constraints"]:
        names = row.get("linear", {})
        continuous = [name for name in names if name in bounds]
        if len(continuous) == len(names):
            rows.append(row)
        else:
            counted += continuous
    return ConicPortfolio(bounds, rows, counted)


def read_qplib(folder: Path, instance: str) -> Array:
    """The triangular Q of the objective x'Qx, over the first half of the file's variables."""
    text = (folder / "qplib" / f"{instance}.qplib").read_text()
    lines = [line.split() for line in text.splitlines()]
    n, terms = int(lines[3][0]) // 2, int(lines[5][0])
    matrix = np.zeros((n, n))
    for i, j, coefficient in lines[6 : 6 + terms]:
        matrix[int(i) - 1, int(j) - 1] += float(coefficient) / 2
    return matrix


def _numbers(path: Path) -> Array:
    return np.array(path.read_text().split(), dtype=float)
