"""Pyro models as causal graphs, and the handlers that run them."""
