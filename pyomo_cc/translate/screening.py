from pyomo_cc.translate.components import (  # noqa: F401  STUB
    NoObjective,
    check_components,
    only_objective,
)
