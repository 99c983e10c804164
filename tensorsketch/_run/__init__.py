"""The verbs, and the table of methods."""
