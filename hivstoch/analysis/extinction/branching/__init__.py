"""Extinction by the multitype branching process."""
