"""The engine for cohorts: one pass forward for the weights, and one back for the risks."""
