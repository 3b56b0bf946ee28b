"""Solve the CVaR model with cc_salm, then let HiGHS prove the answer optimal or improve on it."""

import pyomo.environ as pyo
from cvar import build_model


def main():
    m = build_model()
    pyo.assert_optimal_termination(pyo.SolverFactory("cc_salm").solve(m))
    local = m.cvar()

    # The binaries start from the point that the model holds, so HiGHS begins with an incumbent.
    pyo.TransformationFactory("cc.bigm").apply_to(m)
    results = pyo.SolverFactory("appsi_highs").solve(
        m, warmstart=True, options={"mip_rel_gap": 1e-6, "mip_abs_gap": 0}
    )
    pyo.assert_optimal_termination(results)
    bound = results.problem.lower_bound

    print(f"cc_salm found       {local:.7f}")
    print(f"HiGHS ended with    {m.cvar():.7f}")
    print(f"No portfolio beats  {bound:.7f}")
    print("Holdings:", ", ".join(x.index() for x in m.holdings.support(zero_tol=1e-6)))
    return local, bound


if __name__ == "__main__":
    main()
