"""Scenarios from and to files of every kind: TOML, SBML and result folders."""
