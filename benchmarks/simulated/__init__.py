"""Simulated tuners and benches: the truth that the benchmarks, tests and examples share."""
