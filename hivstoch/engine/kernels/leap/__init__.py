"""The tau-leap, with a replicate in each SIMD lane."""
