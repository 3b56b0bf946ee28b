"""Estimates of the work that each operation takes, and the limits on memory.

Effort is budgeted in units of work and never by the clock, so that a machine's speed does not
change the answer. A unit is about a microsecond. The formulas are rough fits to timings. In them,
``size`` is the number of variables, ``cells`` the number of stored entries in the functions'
matrices, and ``tape_lengths`` the number of operations in each nonlinear stage.
"""

from dataclasses import dataclass

WORK_PER_SECOND = 1e6

SCREENING = 10.0
"""The work of ruling out a support by the bounds alone."""
EVALUATION = 50.0
"""The work of evaluating small functions."""
PERTURBATION = 150.0
"""The work of perturbing a support in the local search."""
SMALL_STEP = 25.0
"""The work of a dozen operations on short vectors."""
SEARCH_FOR_A_START = 2000.0
"""The work of a failed search for a point at which the functions are finite."""
MATRIX_ASSEMBLY = 3000.0
"""The work of a few dozen operations on small sparse matrices."""
TYPICAL_NODE = 1200.0
"""The work of a typical node of the tree, with its relaxation."""
EXTERNAL_SOLVE = 50_000.0
"""The work of writing a file and starting a solver's executable."""


DEFAULT_MEMORY_LIMIT = 8.0
"""The default of the option memory_limit, in GiB."""
DENSE_CELLS = 4_000_000
"""The cells of the largest dense matrix that is formed only to save time (32 MB)."""


@dataclass
class Work:
    """A running total of the work that has been spent."""

    spent: float = 0.0

    def add(self, cost: float) -> None:
        """Add this many units to the total."""
        self.spent += cost


def dense_qp(size: int, rows: float) -> float:
    """Return the work of solving a dense QP with few changes of its active set."""
    return 40 + size * size * (size + rows) / 4000 + size * rows / 50


def active_set_changes(size: int, rows: float, changes: float) -> float:
    """Return the work of a dense QP's active-set changes, beyond the few that `dense_qp` covers."""
    return changes * size * (min(size, changes) + rows) / 3000


def stored_qp(*, is_singular: bool) -> float:
    """Return the work of extracting a support's QP from stored matrices, and factoring it."""
    return 150 if is_singular else 50


def simplex(nonzeros: int, iterations: int) -> float:
    """Return the work of solving an LP in this many simplex iterations."""
    return 400 + nonzeros + iterations * simplex_iteration(nonzeros)


def simplex_iteration(nonzeros: int) -> float:
    """Return the work of one simplex iteration on a matrix with this many nonzeros."""
    return 10 + nonzeros / 200


def values(cells: int, tape_lengths: list[int]) -> float:
    """Return the work of evaluating the functions once, without derivatives."""
    return 25 + cells / 2000 + sum(10 + length / 100 for length in tape_lengths)


def newton_iteration(cells: int, size: int, tape_lengths: list[int]) -> float:
    """Return the work of one SQP iteration's derivatives and line search, without its QP."""
    return 220 + cells * (20 + size) / 8000 + sum(30 + length / 20 for length in tape_lengths)


def ipopt_iteration(size: int, rows: int, nonzeros: float) -> float:
    """Return the work of one iteration of Ipopt, given the nonzeros of the Jacobian and Hessian."""
    return 700 + 2 * (size + rows) + nonzeros / 4


def ipopt(per_iteration: float, iterations: int) -> float:
    """Return the work of one call of Ipopt, including its set-up."""
    return 3000 + per_iteration * iterations


def restriction(forms: int) -> float:
    """Return the work of restricting functions with this many linear forms to a support."""
    return 150 + forms / 20


def propagation(size: int, *, has_discrete: bool) -> float:
    """Return the work of propagating decisions through the limits, and of choosing a branch.

    With discrete variables, the rows are propagated too.
    """
    return 400 + size if has_discrete else 100 + size / 10


def pricing(cells: int) -> float:
    """Return the work of computing the gradient of the Lagrangian in all variables."""
    return 200 + cells / 200


def move_estimates(kkt_size: int, entering: int) -> float:
    """Return the work of estimating the gain of local-search moves from a support's KKT system."""
    return 250 + kkt_size * entering * (1 / 40 + min(kkt_size, 600) / 8000)


def group_estimates(exits: int, entering: int, width: int) -> float:
    """Return the work of estimating the swaps of whole groups, of up to ``width`` variables."""
    return exits * (150 + entering * width / 10) + 4 * entering


def double_moves(support_size: int) -> float:
    """Return the work of ranking the local-search moves that change two entries at once."""
    return 500 + min(support_size, 64) ** 2


def node(size: int) -> float:
    """Return the work of one node of the tree, without its relaxation."""
    return 250 + size / 5


def node_step(size: int, unknowns: int, rows: int) -> float:
    """Return the work of a dense Newton step at a node, with the bound that it certifies."""
    return 450 + size / 5 + unknowns * (unknowns + rows) * (1 / 20 + unknowns / 2000)


def cone_program(size: float, nonzeros: float, iterations: int = 15) -> float:
    """Return the work of solving a cone program by an interior-point method.

    ``size`` counts the unknowns and the rows, and ``nonzeros`` those of the KKT matrix's factor.
    """
    return 3000 + iterations * (size / 3 + nonzeros * (1 / 30 + nonzeros / size / 1000))


def cone_step(size: int, rows: int, nonzeros: float) -> float:
    """Return the expected work of one step on a node's perspective relaxation as a cone program.

    Each variable adds an indicator, a square, their bounds and their cone.
    """
    return cone_program(8 * size + rows + 1, nonzeros + 20 * size)


def stored_expansion(cells: int, products: int) -> float:
    """Return the work of computing values and gradients from a stored Hessian."""
    return 30 + cells / 200 + products / 1000


def expansion(cells: int, tape_lengths: list[int]) -> float:
    """Return the work of computing the values, the gradients and the sizes of their terms."""
    return 500 + cells / 100 + sum(100 + length / 15 for length in tape_lengths)


def hessian_block(cells: int, columns: float) -> float:
    """Return the work of forming the block of a Hessian with this many columns."""
    return 100 + cells * (60 + columns) / 15_000


def eigenvalue(size: int, nonzeros: int) -> float:
    """Return the work of finding the least eigenvalue of a symmetric matrix."""
    return 100 + nonzeros * (1 / 40 + nonzeros / size / 10_000)


def least_squares(side: int, nonzeros: int) -> float:
    """Return the work of a least-squares solve, where ``side`` is the matrix's shorter side."""
    return 100 + nonzeros * (1 / 10 + min(side, nonzeros / max(side, 1)) / 2000)


def diagonal_fit(size: int) -> float:
    """Return the work of the barrier method that chooses the diagonal to split off a Hessian."""
    return 800 + size * size * (1 / 3 + size / 800)


def mip_node(nonzeros: int) -> float:
    """Return the work of one node of HiGHS's tree, with its share of cuts and heuristics."""
    return 500 + nonzeros / 2


def condensing(cells: int, size: int, eliminated: int) -> float:
    """Return the work of building a quadratic model that eliminates some variables and rows."""
    return 600 + cells / 100 + (eliminated and 1500 + eliminated * size / 30)


def hessian_rows(cells: int, size: int, rows: int, *, is_sparse: bool) -> float:
    """Return the work of forming this many rows of a Hessian from its factors."""
    if is_sparse:
        return 400 + rows * (cells / 1000 + size / 200)
    return 40 + cells * (8 + rows) / 20_000 + rows * size / 200


def dense_solve(size: int) -> float:
    """Return the work of solving a dense linear system with this many unknowns."""
    return 50 + size * size * (1 / 120 + size / 60_000)


def dense_product(rows: int, columns: int) -> float:
    """Return the work of multiplying a dense matrix of this shape by a vector."""
    return 20 + rows * columns / 1000


def tableau(free: int, size: int) -> float:
    """Return the work of building the tableau of a quadratic model with ``free`` free variables."""
    return 70 + free * (size + 2 * free) * (1 / 400 + free / 15_000)


def pivot(free: int, size: int) -> float:
    """Return the work of updating a tableau when one variable enters or leaves the support."""
    return 15 + (free + 6) * size / 1800


def swap_values(leaving: int, size: int) -> float:
    """Return the work of evaluating the swaps of ``leaving`` variables with all the others."""
    return 45 + (leaving + 2) * size / 250


def path_step(free: int, size: int) -> float:
    """Return the work of one step along the solution path of an L1-penalised quadratic model."""
    return 35 + (free + 60) * size / 3000


def singular_values(rows: int, columns: int) -> float:
    """Return the work of the singular value decomposition of a dense matrix."""
    return 10 + rows * columns * (1 / 15 + columns / 1500)


def eliminations(nodes: int, steps: int, size: int) -> float:
    """Return the work of ``steps`` steps of Gaussian elimination at each node of a batch."""
    return steps * (25 + nodes * size * (10 + steps) / 4000)


def pairs(nodes: int, size: int) -> float:
    """Return the work of evaluating every pair of variables at each node of a batch."""
    return 100 + nodes * size * size / 300


def batch_handling(nodes: int, entries: int) -> float:
    """Return the work of handling a batch of nodes, without the fits that bound them."""
    return 500 + nodes * (12 + entries / 10)


def batched_newton(nodes: int, size: int, rows: int) -> float:
    """Return the work of one Newton step at each node of a batch."""
    return 250 + nodes * (size * size / 20 + rows * (1 / 50 + size / 200 + size * size / 15_000))


def listed_solution(size: int) -> float:
    """Return the work of checking, classifying and reporting one solution of a list."""
    return 2000 + 20 * size


def require_memory(size: float, limit: float, explanation: tuple[str, str]) -> None:
    """Raise MemoryError if ``size`` bytes exceed ``limit`` GiB. Call it before allocating.

    ``explanation`` holds two phrases for the message: what needs the memory, and a remedy.
    """
    if size > limit * 2**30:
        cause, remedy = explanation
        raise MemoryError(
            f"{cause} would need about {size / 2**30:.3g} GiB, and the limit is {limit:g} GiB. "
            f"{remedy}, or raise the option memory_limit."
        )
