"""Extinction by the master equation."""
