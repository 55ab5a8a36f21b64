"""Ask: the question, checked. Names, and no rows."""
