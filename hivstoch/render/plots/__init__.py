"""A module for each result kind, whose `plots(result)` returns its figures by name."""
