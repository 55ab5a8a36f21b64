"""Simulation studies: many replications or many designs, in batches that can be resumed."""
