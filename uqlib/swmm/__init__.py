"""Editing a SWMM input file and running the EPA engine on it."""
