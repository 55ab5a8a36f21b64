"""Check: constraints, overlap and balance, and what to tell the user about them."""
