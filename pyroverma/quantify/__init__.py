"""Quantify: covariances and degrees of freedom."""
