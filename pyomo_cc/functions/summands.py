from pyomo_cc.functions.functions import Summand, flattened, summands_of, with_summands  # noqa: F401  STUB
