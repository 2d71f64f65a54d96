"""The paper's studies and the benchmarks. Run one with `python -m experiments.NAME`."""
