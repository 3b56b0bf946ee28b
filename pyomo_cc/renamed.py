"""Where the names of earlier releases are now. A pickle names the module of each class."""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

_VIOLATION = "CardinalityConstraint_needs_solver_cc_salm_or_a_transformation_such_as_cc_bigm"
# Former module: its present name, and the present home of each name that did not go with it.
_MOVED: dict[str, tuple[str, dict[str, str]]] = {
    "interface.answer": ("interface.results.answer", {"Point": ".ModelPoint"}),
    "interface.classify": ("interface.diagnostics.classify", {}),
    "interface.history": ("interface.results.history", {}),
    "interface.judging": ("interface.diagnostics.diagnosis", {"Judgement": ".Diagnosis"}),
    "interface.legacy": ("interface.solver.legacy", {"LegacySalm": ".LegacySalmSolver"}),
    "interface.path": ("interface.path.solve", {"PathItem": "interface.path.item.PathItem"}),
    "interface.report": ("interface.diagnostics.report", {}),
    "interface.results": ("interface.results.current", {}),
    "interface.solver": ("interface.solver.current", {"Salm": ".SalmSolver"}),
    **{
        f"problem.{name}": (f"functions.{name}", {})
        for name in ("functions", "outer", "sparse_derivatives", "tape")
    },
    "modeling.guard": ("", {_VIOLATION: "modeling.violation.Violation"}),
    "modeling.transformations.relaxation": ("", {"Relaxation": ".RelaxationTransformation"}),
    "modeling.transformations.tnlp": ("", {"Tnlp": ".TnlpTransformation"}),
}


def keep_former_names() -> None:
    """Call once the package is imported. Nothing more is loaded until a name is asked for."""
    for former, (present, renamed) in _MOVED.items():
        name = f"pyomo_cc.{former}"
        module = sys.modules.setdefault(name, ModuleType(name))
        vars(module)["__getattr__"] = _lookup(module, present or former, renamed)


def _lookup(module: ModuleType, present: str, renamed: dict[str, str]) -> Callable[[str], Any]:
    def lookup(name: str) -> Any:
        if not name.startswith("_"):
            home, _, attribute = renamed.get(name, f".{name}").rpartition(".")
            names = vars(importlib.import_module(f"pyomo_cc.{home or present}"))
            if attribute in names:
                return names[attribute]
        raise AttributeError(f"module '{module.__name__}' has no attribute '{name}'")

    return lookup
