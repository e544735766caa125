"""OpenTURNS' sparse polynomial chaos, and a way to give up on slow work."""

import multiprocessing

import numpy as np
from common import timed

from uqlib.emulation.truncation import truncated


def capped(seconds, work, *arguments):
    """The result of `work` in a process of its own, or None if it takes over `seconds`."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(work, arguments).get(seconds)
        except multiprocessing.TimeoutError:
            return None


def openturns_lars(inputs, x, outputs, points, degree, stop_at=0.0, norm=1.0):
    """Predictions at `points` of each column of `outputs`, and the CPU seconds of the fit.

    Inputs are uniform. The Cholesky decomposition is much faster than the default, the SVD.
    """
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()
    ot.ResourceMap.SetAsScalar("LeastSquaresMetaModelSelection-ErrorThreshold", stop_at)
    ot.ResourceMap.SetAsString("LeastSquaresMetaModelSelection-DecompositionMethod", "Cholesky")
    ot.ResourceMap.SetAsUnsignedInteger("DesignProxy-DefaultCacheSize", 2**26)
    marginals = [ot.Uniform(*map(float, d.support())) for d in inputs.values()]
    order = ot.LinearEnumerateFunction(len(inputs))
    if norm < 1:
        order = ot.HyperbolicAnisotropicEnumerateFunction(len(inputs), norm)
    basis = ot.OrthogonalProductPolynomialFactory([ot.LegendreFactory()] * len(inputs), order)
    size = len(truncated(len(inputs), degree, norm))
    algorithm = ot.FunctionalChaosAlgorithm(
        ot.Sample(x),
        ot.Sample(outputs.reshape(len(x), -1)),
        ot.JointDistribution(marginals),
        ot.FixedStrategy(basis, size),
        ot.LeastSquaresStrategy(
            ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
        ),
    )
    _, seconds = timed(algorithm.run)
    predictions = np.array(algorithm.getResult().getMetaModel()(ot.Sample(points)))
    return predictions.reshape(len(points), *outputs.shape[1:]), seconds
