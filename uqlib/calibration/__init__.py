"""Error models, posteriors, samplers and scores, for any simulator."""
