"""Present: results as objects, text, tables and a report."""
