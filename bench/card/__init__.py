"""Benchmarks of the GPU: `times` and `peers` need a real one, and `counts` does not."""
