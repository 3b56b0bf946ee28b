"""One long proof: alone, on two processes, on threads, and simulated on many workers."""

import heapq
import multiprocessing
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any, NamedTuple

import pyomo.environ as pyo

from benchmarks.timing import timed, warm_up


class Piece(NamedTuple):
    taken: list[Any]
    """The packets of nodes that the task took. Holding them keeps their identities."""
    made: list[Any]
    seconds: float


class Recorder(Executor):
    """Threads, with a record of the CPU time and the packets of each piece of the tree."""

    def __init__(self, pool: ThreadPoolExecutor) -> None:
        self._pool, self._lock = pool, threading.Lock()
        self.pieces: list[Piece] = []
        self.seconds = 0.0
        self._running = self.most_running = 0

    def submit(self, function: Callable, call: Any) -> Future:
        return self._pool.submit(self._run, function, call)

    def _run(self, function: Callable, call: Any) -> Any:
        with self._lock:
            self._running += 1
            self.most_running = max(self.most_running, self._running)
        begun, answer = time.thread_time(), function(call)
        with self._lock:
            self._running -= 1
            self.seconds += (seconds := time.thread_time() - begun)
            if hasattr(call.task, "packets"):
                self.pieces.append(Piece(call.task.packets, answer[0].packets, seconds))
        return answer


def simulated(pieces: list[Piece], workers: int) -> float:
    """The seconds on so many workers, if a piece begins once its packets and a worker are there."""
    ready, free = {}, [0.0] * workers
    made = {id(packet) for piece in pieces for packet in piece.made}
    waiting = list(pieces)
    while waiting:
        begins = [
            max(ready.get(id(p), float("inf") if id(p) in made else 0.0) for p in piece.taken)
            for piece in waiting
        ]
        piece = waiting.pop(begins.index(begin := min(begins)))
        heapq.heappush(free, end := max(begin, heapq.heappop(free)) + piece.seconds)
        ready.update(dict.fromkeys(map(id, piece.made), end))
    return max(free)


def measure(build: Callable[[], pyo.ConcreteModel]) -> None:
    def seconds(executor: Executor | None) -> float:
        model, solver = build(), pyo.SolverFactory("cc_salm")
        results, taken = timed(lambda: solver.solve(model, rel_gap=1e-4, executor=executor))
        ends = results.problem.lower_bound, results.problem.upper_bound
        print(f"  {ends}, {results.solver.statistics.nodes} nodes, {taken:.1f} s", flush=True)
        return taken

    alone = seconds(None)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), warm_up) as processes:
        list(processes.map(time.sleep, [3, 3]))
        print(f"two processes: {alone / seconds(processes):.2f} times as fast as none")
    for threads in (16, 64):
        with ThreadPoolExecutor(threads) as pool:
            begun = time.process_time()
            seconds(recorder := Recorder(pool))
            total = time.process_time() - begun
        print(
            f"{threads} threads: {recorder.seconds / total:.0%} of the work on the executor, in "
            f"{len(recorder.pieces)} pieces, {recorder.most_running} at once"
        )
    in_pieces = sum(piece.seconds for piece in recorder.pieces)
    span = simulated(recorder.pieces, 64)
    print(
        f"64 workers, simulated: the tree {in_pieces / span:.0f} times as fast, and the solve "
        f"{total / (total - in_pieces + span):.0f} times"
    )
