"""Finishes a tree on an executor.

Open nodes travel in packets, which only the workers unpack. A worker takes some packets and the
best points, explores for a fixed amount of work, and returns new packets, its points and a summary
of what it has closed. A packet counts for the bound until its task has returned, so a lost task
loses no node.
"""

from __future__ import annotations

import heapq
import io
import itertools
import pickle
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_cc.numerics.native import numerical_context
from pyomo_cc.numerics.work import WORK_PER_SECOND
from pyomo_cc.problem.propagator import Decisions
from pyomo_cc.run.run import Run
from pyomo_cc.run.statistics import Observer, Statistics
from pyomo_cc.run.workers import Workers
from pyomo_cc.supports.candidate import Candidate
from pyomo_cc.tree.goal import Closed
from pyomo_cc.tree.tree import Node, Tree

# A task gets the first amount of work. While there are too few packets for the workers, it gets the
# second amount, and deals its open nodes into this many piles.
_WORK, _SHORT_WORK, _PILES = 0.5 * WORK_PER_SECOND, 0.05 * WORK_PER_SECOND, 4
# The number of tasks in flight grows while they wait for less than this share of their running
# time, and never falls below this number.
_WAITING, _FEWEST_IN_FLIGHT = 0.5, 3
_FEWEST_NODES = 8


class Packet(NamedTuple):
    """Some open nodes in pickled form, with their least bound and their number."""

    bound: float
    nodes: int
    data: bytes


class Task(NamedTuple):
    """The nodes that a worker is to explore, the best points so far, and the work allowed."""

    packets: list[Packet]
    known: list[Candidate]
    work: float


class Report(NamedTuple):
    """The result of a task: the nodes left open, the best points, what was closed, and the cost."""

    packets: list[Packet]
    found: list[Candidate]
    closed: Closed
    nodes: int
    work: float
    seconds: float


class TreeWorker:
    """Runs tasks on a worker. It keeps its trees between tasks, so that their pseudocosts last."""

    def __init__(self, run: Run, build: Callable[[Run], Tree]) -> None:
        self._given, self._build = (run.presolved, run.settings), build
        self._resources = replace(
            run.resources, observer=Observer(), executor=None, stats=Statistics(), better_point=None
        )
        self._idle: list[Tree] = []

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_idle": []}

    def explore(self, task: Task) -> Report:
        """Run the task on an idle tree, or on a new one if all are busy, and return its report."""
        with numerical_context():
            try:
                tree = self._idle.pop()
            except IndexError:
                tree = self._build(Run.of(*self._given, self._resources))
            report = _run_task(tree, task)
            self._idle.append(tree)
        return report


def _run_task(tree: Tree, task: Task) -> Report:
    """Restart the tree at the task's nodes, explore them, and return the report."""
    incumbent, nodes, work, begun = tree.run.incumbent, tree.nodes, tree.work.spent, time.time()
    for candidate in task.known:
        incumbent.offer(candidate)
    tree.start_at([node for packet in task.packets for node in _unpack(packet, tree)])
    end = work + task.work
    while not (tree.is_exhausted or tree.work.spent > end or tree.run.clock.expired()):
        tree.step(tree.work.spent + _WORK * _PILES)
    nodes, work = tree.nodes - nodes, tree.work.spent - work
    packets = _pack_open_nodes(
        tree, _nodes_per_task(nodes, work), _PILES if task.work < _WORK else 1
    )
    return Report(packets, incumbent.listed, tree.goal.closed, nodes, work, time.time() - begun)


def explore_on_executor(tree: Tree, build: Callable[[Run], Tree]) -> None:
    """Explore the tree's open nodes on the run's executor, until the gap closes or time is up.

    The tree is left with no open nodes, and with the bound that was reached. ``build`` must be
    picklable, and return a tree with the same relaxations for a worker's run.
    """
    run, order = tree.run, itertools.count()
    per_task = _nodes_per_task(tree.nodes, tree.work.spent)
    waiting = sorted((p.bound, next(order), p) for p in _pack_open_nodes(tree, per_task, _PILES))
    running: dict[int, tuple[Task, float]] = {}
    window, reported = _FEWEST_IN_FLIGHT, time.time()

    def bound() -> float:
        sent = (task.packets[0].bound for task, _ in running.values())
        return min([waiting[0][0] if waiting else np.inf, *sent])

    worker = TreeWorker(run, build)
    with Workers(TreeWorker.explore, worker, run.resources.executor, run.clock) as workers:
        while bound() < (cutoff := tree.goal.cutoff):
            while len(running) < window and waiting and waiting[0][0] < cutoff:
                packets = [heapq.heappop(waiting)[-1]]
                while len(waiting) > window and sum(p.nodes for p in packets) < per_task:
                    packets.append(heapq.heappop(waiting)[-1])
                work = _SHORT_WORK if len(waiting) < window else _WORK
                task = Task(packets, run.incumbent.listed, work)
                running[id(task)] = task, time.time()
                workers.submit(task, may_fail=True)
            if (done := workers.any_result()) is None:
                break
            task, report = done
            waited = time.time() - running.pop(id(task))[1] - report.seconds
            window += 2 if waited < _WAITING * report.seconds else -1
            window = min(max(window, _FEWEST_IN_FLIGHT), 2 * (len(running) + _FEWEST_IN_FLIGHT))
            for packet in report.packets:
                heapq.heappush(waiting, (packet.bound, next(order), packet))
            best = run.incumbent.best
            _add_report(tree, report)
            per_task = _nodes_per_task(tree.nodes, tree.work.spent)
            if run.incumbent.best is not best or time.time() > reported + 1:
                reported, least = time.time(), min(bound(), tree.bound.of_the_rest)
                run.incumbent.report_bound(least, tree.nodes, sum(p.nodes for *_, p in waiting))
            if run.clock.expired():
                break
    tree.goal.closed.join(Closed(bound(), objective=tree.goal.objective))


def _add_report(tree: Tree, report: Report) -> None:
    """Add a worker's points, closed parts and counts to the main tree."""
    for candidate in report.found:
        tree.run.incumbent.offer(candidate)
    tree.goal.closed.join(report.closed)
    tree.work.add(report.work)
    tree.nodes += report.nodes
    tree.run.stats.nodes += report.nodes


def _nodes_per_task(nodes: int, work: float) -> int:
    """Estimate how many nodes fit in one task, given that so many took this much work."""
    return max(int(nodes * _WORK / max(work, 1.0)), _FEWEST_NODES)


def _pack_open_nodes(tree: Tree, most: int, piles: int) -> list[Packet]:
    """Remove the tree's open nodes, and return them in packets of at most ``most``.

    They are first dealt into piles in the order of their bounds, so that each pile gets good ones.
    """
    nodes = sorted(tree.remove_open_nodes(), key=lambda node: node.bound)
    dealt = (nodes[first::piles] for first in range(piles))
    return [_pack(h[at : at + most], tree) for h in dealt for at in range(0, len(h), most)]


def _constants(tree: Tree) -> list[object]:
    """Return the objects that packets refer to by number, as every tree has its own copies."""
    return [constant for relaxation in tree.relaxations for constant in relaxation.constants()]


def _pack(nodes: list[Node], tree: Tree) -> Packet:
    """Pickle nodes that are sorted by bound, with references in place of the shared constants."""
    bounds, decisions, *others = zip(*nodes, strict=True)
    states, changes = zip(*decisions, strict=True)
    names = {id(constant): number for number, constant in enumerate(_constants(tree))}
    pickler = type("Packer", (pickle.Pickler,), {"persistent_id": lambda _, o: names.get(id(o))})
    pickler(file := io.BytesIO()).dump((np.array(bounds), np.array(states), changes, others))
    return Packet(bounds[0], len(nodes), file.getvalue())


def _unpack(packet: Packet, tree: Tree) -> list[Node]:
    """Return the nodes of a packet, which now refer to this tree's constants."""
    constants = _constants(tree)
    reader = type("Unpacker", (pickle.Unpickler,), {"persistent_load": lambda _, n: constants[n]})
    bounds, states, changes, others = reader(io.BytesIO(packet.data)).load()
    return list(map(Node, bounds.tolist(), map(Decisions, states, changes), *others))
