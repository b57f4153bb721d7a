"""Simulates many replicates in parallel chunks, and summarises them as they finish."""
