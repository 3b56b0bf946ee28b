from pyomo_cc.search.estimates import LocalModel  # noqa: F401  STUB
