"""Rewritings of a system: at another scale, with waits as stages, frozen in time, or paired."""
