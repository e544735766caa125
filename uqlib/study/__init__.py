"""The study file, measurements, the run store and the results on disk."""
