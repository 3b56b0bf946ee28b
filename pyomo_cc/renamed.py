"""Opens the pickles of earlier releases, which name modules and classes that have since moved.

Formats 1 to 3 also stored the solver's whole translation of the model with each point. Each class
in it needs a name here or in its old place, and `model_point` must be able to read it.
"""

import importlib
import sys
from collections.abc import Callable
from functools import cached_property
from types import ModuleType
from typing import Any


class StoredAttributes:
    """Takes the place of an internal class of an earlier release, and only holds its state."""

    def __new__(cls, *fields: Any) -> "StoredAttributes":
        return super().__new__(cls)


class StoredPoint:
    """Takes the place of a point of formats 1 to 3. It acts and pickles as a `ModelPoint`.

    It is converted on first use, because the objects that it holds may be incomplete while the
    pickle is being read.
    """

    @cached_property
    def _converted(self) -> Any:
        from pyomo_cc.interface.answers import model_point

        state = vars(self)
        diagnosis = state["diagnosis"] if "diagnosis" in state else state["judgement"]
        return model_point(state["translation"], state["x"], diagnosis)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._converted, name)

    def __reduce__(self) -> Any:
        return type(self._converted), tuple(vars(self._converted).values())


def lost_rule() -> None:
    """Return None, which formats 2 and 3 stored in this way for a rule that did not pickle."""


_STORED, _POINT = "renamed.StoredAttributes", "renamed.StoredPoint"
_SOLVERS = {"Salm": ".SalmSolver", "LegacySalm": ".LegacySalmSolver"}
_MIP, _NLP = "modeling.transformations.mip", "modeling.transformations.nlp"
# For each former module: the module that has its names now ("" if it is the same one), and the
# names that changed or went elsewhere. A new name that starts with a dot is in that first module.
_MOVED: dict[str, tuple[str, dict[str, str]]] = {
    "interface.answer": ("", {"Point": _POINT}),
    "interface.classify": ("interface.diagnostics.classify", {}),
    "interface.conflict": ("", {}),
    "interface.conflict.find": ("interface.functions", {}),
    "interface.conflict.result": ("results.conflict", {}),
    "interface.diagnostics.report": ("results.report", {}),
    "interface.history": ("results.points", {}),
    "interface.judging": ("", {"Judgement": _STORED}),
    "interface.legacy": ("interface.solvers", _SOLVERS),
    "interface.path": ("results.paths", {"solve_path": "interface.functions.solve_path"}),
    "interface.path.item": ("results.paths", {}),
    "interface.path.solve": ("results.paths", {"solve_path": "interface.functions.solve_path"}),
    "interface.report": ("results.report", {}),
    "interface.results": ("results.points", {}),
    "interface.results.answer": ("", {"ModelPoint": _POINT}),
    "interface.results.current": ("results.points", {}),
    "interface.results.history": ("results.points", {}),
    "interface.results.legacy": ("results.points", {}),
    "interface.solver": ("interface.solvers", _SOLVERS),
    "interface.solver.current": ("interface.solvers", {}),
    "interface.solver.legacy": ("interface.solvers", {}),
    "problem.choices": ("", {"Choices": _STORED}),
    **{
        f"problem.{name}": (f"functions.{name}", {})
        for name in ("functions", "outer", "sparse_derivatives", "tape")
    },
    "modeling.replacement": ("modeling.component", {}),
    "modeling.rules": ("modeling.specification", {"_no_rule": "renamed.lost_rule"}),
    "modeling.transformations.bigm": (_MIP, {}),
    "modeling.transformations.relaxation": (_NLP, {"Relaxation": ".RelaxationTransformation"}),
    "modeling.transformations.sos1": (_MIP, {"_Lookup": _STORED}),
    "modeling.transformations.tnlp": (_NLP, {"Tnlp": ".TnlpTransformation"}),
    "modeling.violation": ("modeling.guard", {}),
    "translate.lifting": ("translate.model", {}),
    "translate.screening": ("translate.components", {}),
}


def keep_former_names() -> None:
    """Make the names of earlier releases importable, without loading the modules that have them.

    A former module that still exists must have been imported before this is called.
    """
    for former, (present, renamed) in _MOVED.items():
        name = f"pyomo_cc.{former}"
        module = sys.modules.setdefault(name, ModuleType(name))
        vars(module)["__getattr__"] = _lookup(module, present or former, renamed)


def _lookup(module: ModuleType, present: str, renamed: dict[str, str]) -> Callable[[str], Any]:
    """Build the `__getattr__` of a former module, which imports each name from where it is now."""

    def lookup(name: str) -> Any:
        if name in renamed or not name.startswith("_"):
            home, _, attribute = renamed.get(name, f".{name}").rpartition(".")
            names = vars(importlib.import_module(f"pyomo_cc.{home or present}"))
            if attribute in names:
                return names[attribute]
        raise AttributeError(f"module '{module.__name__}' has no attribute '{name}'")

    return lookup
