"""Expands the subscripted rules of a file with [strata] into ordinary entries, one to a cell."""
