"""Transformations of a system: rescaling, waits as stages, fixing time, and coupling two."""
