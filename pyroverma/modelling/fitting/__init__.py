"""Fitting a model's parameters to a table or a cohort."""

from pyroverma.modelling.fitting.parameters import with_values
from pyroverma.modelling.fitting.posterior import Reading, fit

__all__ = ["Reading", "fit", "with_values"]
