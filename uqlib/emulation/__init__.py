"""Designs, polynomial chaos, emulators of series and Sobol' indices, for any simulator."""
