"""Estimating the conditional tables of a law."""
