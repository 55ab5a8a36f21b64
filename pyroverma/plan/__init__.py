"""Plan: the functionals, the constraints and the nuisances that they need. No values."""
