"""The compiled likelihoods and sampler. Nothing outside this package imports numba.

`packing.Packed` is the way in. Numba's cache notices only edits to `kernels`: after changing
`lanes` or a constant below, save that file too.
"""

LANES = 16  # chains that one vector instruction moves
IDENTITY, LOG, LOGIT = range(3)  # the coordinate in which a parameter walks
GRAM, KALMAN, BLOCKS = range(3)  # the routes to a series' likelihood
SIGNAL, FACTOR, DENSITY = range(3)  # the parts of a series' likelihood
LEEWAY, SOFTNESS = 0.4, 0.02  # of the balance of the storms' factors: see `storm_effects`
LONGEST_DELAY = 1.0  # of a storm, in blocks and either way: see `StormErrors`
