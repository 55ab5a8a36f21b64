"""Functionals of conditional tables and their influence functions: pure torch."""
