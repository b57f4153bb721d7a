"""Chunks of replicates, workers, running summaries and the result folder."""
