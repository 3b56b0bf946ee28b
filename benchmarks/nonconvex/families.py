"""Each family makes a model from a seed, with the components `objective` and `limit`."""

from benchmarks.nonconvex import control, design, estimation

FAMILIES = {
    family.__name__: family
    for family in (
        *(design.pooling_pipes, design.heat_exchangers, design.gibbs_phases, design.sum_rate),
        *(design.wind_farm, estimation.kinetics, estimation.gross_errors, estimation.water_leaks),
        *(estimation.phase_retrieval, estimation.lorenz_terms, estimation.spectral_lines),
        *(estimation.principal_component, control.orbit_burns, control.feedback_gains),
        *(control.counterfactual_relu, control.epidemic_clinics),
    )
}
