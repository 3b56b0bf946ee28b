"""Finishes a tree on an executor.

Open nodes travel in packets, which only the workers unpack. A task takes some packets and the best
points, explores for a fixed amount of work, and returns new packets, its points and what it has
closed. A packet counts for the bound until its task has returned, so a lost task loses no node.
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
from pyomo_cc.tree.interface import Node
from pyomo_cc.tree.tree import Closed, Tree

# The work of a task. While workers lack packets it is short, and deals its nodes into several.
_WORK, _SHORT_WORK, _HANDS = 0.5 * WORK_PER_SECOND, 0.05 * WORK_PER_SECOND, 4
# More tasks are kept in flight for as long as they wait less than this share of their own time.
_WAITING, _FEWEST_IN_FLIGHT = 0.5, 3
_FEWEST_NODES = 8


class Packet(NamedTuple):
    bound: float
    nodes: int
    data: bytes


class Task(NamedTuple):
    packets: list[Packet]
    known: list[Candidate]
    work: float


class Report(NamedTuple):
    packets: list[Packet]
    found: list[Candidate]
    closed: Closed
    nodes: int
    work: float
    seconds: float


class TreeWorker:
    """All that a worker needs to grow trees like ours. It keeps them, with their pseudocosts."""

    def __init__(self, run: Run, plant: Callable[[Run], Tree]) -> None:
        self._given, self._plant = (run.presolved, run.settings), plant
        self._resources = replace(
            run.resources, observer=Observer(), executor=None, stats=Statistics(), better_point=None
        )
        self._idle: list[Tree] = []

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_idle": []}

    def explore(self, task: Task) -> Report:
        with numerical_context():
            try:
                tree = self._idle.pop()
            except IndexError:
                tree = self._plant(Run.of(*self._given, self._resources))
            report = _explored(tree, task)
            self._idle.append(tree)
        return report


def _explored(tree: Tree, task: Task) -> Report:
    incumbent, nodes, work, begun = tree.run.incumbent, tree.nodes, tree.work.spent, time.time()
    for candidate in task.known:
        incumbent.offer(candidate)
    tree.start_at([node for packet in task.packets for node in _unpacked(packet, tree)])
    end = work + task.work
    while not (tree.is_exhausted or tree.work.spent > end or tree.run.clock.expired()):
        tree.step(tree.work.spent + _WORK * _HANDS)
    nodes, work = tree.nodes - nodes, tree.work.spent - work
    packets = _packets(tree, _per_task(nodes, work), _HANDS if task.work < _WORK else 1)
    return Report(packets, incumbent.listed, tree.closed, nodes, work, time.time() - begun)


def explore_on_executor(tree: Tree, plant: Callable[[Run], Tree]) -> None:
    """Until the gap closes or time is up. ``plant`` pickles, and makes a tree like this one."""
    run, order = tree.run, itertools.count()
    per_task = _per_task(tree.nodes, tree.work.spent)
    waiting = sorted((p.bound, next(order), p) for p in _packets(tree, per_task, _HANDS))
    flying: dict[int, tuple[Task, float]] = {}
    window, reported = _FEWEST_IN_FLIGHT, time.time()

    def bound() -> float:
        sent = (task.packets[0].bound for task, _ in flying.values())
        return min([waiting[0][0] if waiting else np.inf, *sent])

    nursery = TreeWorker(run, plant)
    with Workers(TreeWorker.explore, nursery, run.resources.executor, run.clock) as workers:
        while bound() < (cutoff := tree.gap.cutoff):
            while len(flying) < window and waiting and waiting[0][0] < cutoff:
                packets = [heapq.heappop(waiting)[-1]]
                while len(waiting) > window and sum(p.nodes for p in packets) < per_task:
                    packets.append(heapq.heappop(waiting)[-1])
                work = _SHORT_WORK if len(waiting) < window else _WORK
                task = Task(packets, run.incumbent.listed, work)
                flying[id(task)] = task, time.time()
                workers.submit(task, may_fail=True)
            if (done := workers.any_result()) is None:
                break
            task, report = done
            waited = time.time() - flying.pop(id(task))[1] - report.seconds
            window += 2 if waited < _WAITING * report.seconds else -1
            window = int(
                np.clip(window, _FEWEST_IN_FLIGHT, 2 * len(flying) + 2 * _FEWEST_IN_FLIGHT)
            )
            for packet in report.packets:
                heapq.heappush(waiting, (packet.bound, next(order), packet))
            best = run.incumbent.best
            _absorb(tree, report)
            per_task = _per_task(tree.nodes, tree.work.spent)
            if run.incumbent.best is not best or time.time() > reported + 1:
                reported, least = time.time(), min(bound(), tree.bound.of_the_rest)
                run.incumbent.report_bound(least, tree.nodes, sum(p.nodes for *_, p in waiting))
            if run.clock.expired():
                break
    tree.closed.join(Closed(bound(), objective=tree.gap.objective))


def _absorb(tree: Tree, report: Report) -> None:
    for candidate in report.found:
        tree.run.incumbent.offer(candidate)
    tree.closed.join(report.closed)
    tree.work.add(report.work)
    tree.nodes += report.nodes
    tree.run.stats.nodes += report.nodes


def _per_task(nodes: int, work: float) -> int:
    return max(int(nodes * _WORK / max(work, 1.0)), _FEWEST_NODES)


def _packets(tree: Tree, most: int, hands: int) -> list[Packet]:
    """Of the tree's open nodes, which leave it."""
    nodes = sorted(tree.hand_over(), key=lambda node: node.bound)
    dealt = (nodes[first::hands] for first in range(hands))
    return [_packed(h[at : at + most], tree) for h in dealt for at in range(0, len(h), most)]


def _packed(nodes: list[Node], tree: Tree) -> Packet:
    bounds, decisions, *others = zip(*nodes, strict=True)
    states, changes = zip(*decisions, strict=True)
    names = {id(constant): number for number, constant in enumerate(tree.constants)}
    pickler = type("Packer", (pickle.Pickler,), {"persistent_id": lambda _, o: names.get(id(o))})
    pickler(file := io.BytesIO()).dump((np.array(bounds), np.array(states), changes, others))
    return Packet(bounds[0], len(nodes), file.getvalue())


def _unpacked(packet: Packet, tree: Tree) -> list[Node]:
    constants = tree.constants
    reader = type("Unpacker", (pickle.Unpickler,), {"persistent_load": lambda _, n: constants[n]})
    bounds, states, changes, others = reader(io.BytesIO(packet.data)).load()
    return list(map(Node, bounds.tolist(), map(Decisions, states, changes), *others))
