"""The count of work, and the cost of each operation.

Effort is budgeted in this count and never by the clock, so that a seed fixes the answer on any
machine. A unit is about a microsecond. The formulas are rough fits to timings.

Refuses work that would not fit in memory, before anything is allocated.
"""

from dataclasses import dataclass

WORK_PER_SECOND = 1e6

SCREENING = 10.0
"""Ruling out a support by the bounds alone."""
EVALUATION = 50.0
"""The values of small functions."""
PERTURBATION = 150.0
SMALL_STEP = 25.0
"""A dozen operations on short vectors."""
SEARCH_FOR_A_START = 2000.0
"""In vain, for a point at which the functions have values."""
MATRIX_ASSEMBLY = 3000.0
"""A few dozen operations on small sparse matrices."""
TYPICAL_NODE = 1200.0
EXTERNAL_SOLVE = 50_000.0
"""Writing a file and starting an executable."""


@dataclass
class Work:
    spent: float = 0.0

    def add(self, cost: float) -> None:
        self.spent += cost


def dense_qp(size: int, rows: float) -> float:
    return 40 + size * size * (size + rows) / 4000 + size * rows / 50


def active_set_changes(size: int, rows: float, changes: float) -> float:
    """Beyond the few that ``dense_qp`` allows for."""
    return changes * size * (min(size, changes) + rows) / 3000


def stored_qp(*, is_singular: bool) -> float:
    """Cutting a QP from stored data, and factoring it."""
    return 150 if is_singular else 50


def simplex(nonzeros: int, iterations: int) -> float:
    return 400 + nonzeros + iterations * simplex_iteration(nonzeros)


def simplex_iteration(nonzeros: int) -> float:
    return 10 + nonzeros / 200


def values(cells: int, tape_lengths: list[int]) -> float:
    return 25 + cells / 2000 + sum(10 + length / 100 for length in tape_lengths)


def newton_iteration(cells: int, size: int, tape_lengths: list[int]) -> float:
    """Derivatives and a line search, without the QP. ``cells`` are those of the matrices."""
    return 220 + cells * (20 + size) / 8000 + sum(30 + length / 20 for length in tape_lengths)


def ipopt_iteration(size: int, rows: int, nonzeros: float) -> float:
    return 700 + 2 * (size + rows) + nonzeros / 4


def ipopt(per_iteration: float, iterations: int) -> float:
    return 3000 + per_iteration * iterations


def restriction(forms: int) -> float:
    """Cutting the functions down to a support."""
    return 150 + forms / 20


def propagation(size: int, *, has_discrete: bool) -> float:
    """Passing decisions through the limits, and the rows if need be, and choosing a branch."""
    return 400 + size if has_discrete else 100 + size / 10


def pricing(cells: int) -> float:
    """The derivatives of the Lagrangian in all variables."""
    return 200 + cells / 200


def move_estimates(kkt_size: int, entering: int) -> float:
    return 250 + kkt_size * entering * (1 / 40 + min(kkt_size, 600) / 8000)


def double_moves(support_size: int) -> float:
    return 500 + min(support_size, 64) ** 2


def node(size: int) -> float:
    """A node of the tree, without its relaxation."""
    return 250 + size / 5


def node_step(size: int, unknowns: int, rows: int) -> float:
    """A Newton step at a node, and its certificate over all ``size`` variables."""
    return 450 + size / 5 + unknowns * (unknowns + rows) * (1 / 20 + unknowns / 2000)


def cone_program(size: float, nonzeros: float, iterations: int = 15) -> float:
    """``size`` counts unknowns and rows, and ``nonzeros`` those of the KKT matrix's factor."""
    return 3000 + iterations * (size / 3 + nonzeros * (1 / 30 + nonzeros / size / 1000))


def cone_step(size: int, rows: int, nonzeros: float) -> float:
    """Foreseen. Each variable brings its indicator, its square, their bounds and their cone."""
    return cone_program(8 * size + rows + 1, nonzeros + 20 * size)


def stored_expansion(cells: int, products: int) -> float:
    return 30 + cells / 200 + products / 1000


def expansion(cells: int, tape_lengths: list[int]) -> float:
    """Values, gradients and the sizes of their terms."""
    return 500 + cells / 100 + sum(100 + length / 15 for length in tape_lengths)


def hessian_block(cells: int, columns: float) -> float:
    return 100 + cells * (60 + columns) / 15_000


def eigenvalue(size: int, nonzeros: int) -> float:
    return 100 + nonzeros * (1 / 40 + nonzeros / size / 10_000)


def least_squares(side: int, nonzeros: int) -> float:
    """``side`` is the shorter one."""
    return 100 + nonzeros * (1 / 10 + min(side, nonzeros / max(side, 1)) / 2000)


def diagonal_fit(size: int) -> float:
    """The barrier method for the diagonal that is split off."""
    return 800 + size * size * (1 / 3 + size / 800)


def mip_node(nonzeros: int) -> float:
    """Of HiGHS, with its share of cuts and heuristics."""
    return 500 + nonzeros / 2


def condensing(cells: int, size: int, eliminated: int) -> float:
    """Cutting out forms with this many cells, and eliminating so many variables and rows."""
    return 600 + cells / 100 + (eliminated and 1500 + eliminated * size / 30)


def hessian_rows(cells: int, size: int, rows: int, *, is_sparse: bool) -> float:
    if is_sparse:
        return 400 + rows * (cells / 1000 + size / 200)
    return 40 + cells * (8 + rows) / 20_000 + rows * size / 200


def dense_solve(size: int) -> float:
    return 50 + size * size * (1 / 120 + size / 60_000)


def dense_product(rows: int, columns: int) -> float:
    return 20 + rows * columns / 1000


def tableau(free: int, size: int) -> float:
    return 70 + free * (size + 2 * free) * (1 / 400 + free / 15_000)


def pivot(free: int, size: int) -> float:
    return 15 + (free + 6) * size / 1800


def swap_values(leaving: int, size: int) -> float:
    return 45 + (leaving + 2) * size / 250


def path_step(free: int, size: int) -> float:
    return 35 + (free + 60) * size / 3000


def singular_values(rows: int, columns: int) -> float:
    return 10 + rows * columns * (1 / 15 + columns / 1500)


def eliminations(nodes: int, steps: int, size: int) -> float:
    return steps * (25 + nodes * size * (10 + steps) / 4000)


def pairs(nodes: int, size: int) -> float:
    return 100 + nodes * size * size / 300


def sifting(nodes: int, entries: int) -> float:
    """A batch of nodes, without their fits."""
    return 500 + nodes * (12 + entries / 10)


def batched_newton(nodes: int, size: int, rows: int) -> float:
    """One step of each."""
    return 250 + nodes * (size * size / 20 + rows * (1 / 50 + size / 200 + size * size / 15_000))


def listed_solution(size: int) -> float:
    """Checking one solution of a list, tagging it, and writing it into Pyomo's results."""
    return 2000 + 20 * size


DEFAULT_MEMORY_LIMIT = 8.0
"""In GiB."""
DENSE_CELLS = 4_000_000
"""The largest matrix that is formed only to save time: 32 MB."""


def require_memory(size: float, limit: float, explanation: tuple[str, str]) -> None:
    """``size`` is in bytes and ``limit`` in GiB. The explanation is a cause and a remedy."""
    if size > limit * 2**30:
        cause, remedy = explanation
        raise MemoryError(
            f"{cause} would need about {size / 2**30:.3g} GiB, and the limit is {limit:g} GiB. "
            f"{remedy}, or raise the option memory_limit."
        )
