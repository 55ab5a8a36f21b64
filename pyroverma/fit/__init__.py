"""Fit: the nuisances of a plan. Rows and learners, and no estimator."""
