"""One function for each figure. Each takes arrays or tables and optional axes, and returns axes."""

# ruff: noqa: F401
from uqlib.plots.decisions import change_map, flood_map, options, sizes, worst_places
from uqlib.plots.emulation import (
    component_errors,
    component_indices,
    component_scores,
    component_shapes,
    generalized_indices,
    held_out,
    indices_over_time,
    indices_overview,
    interactions,
    polynomials,
    variance_kept,
)
from uqlib.plots.posterior import (
    marginals,
    pairs,
    prior_predictive,
    priors,
    pulls,
    refinement,
    residuals,
    storm_factors,
    traces,
)
from uqlib.plots.predictions import (
    calibrated,
    calibrated_overview,
    discrepancy,
    ensembles,
    predictive,
    sigma_bands,
    sweep,
)
from uqlib.plots.style import use_style
from uqlib.plots.survey import catchment, failures, runs, screening
