"""One-step estimators, their intervals and their diagnostics."""
