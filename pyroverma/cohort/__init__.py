"""Cohorts: rows by person and visit, and who is at risk at each."""
