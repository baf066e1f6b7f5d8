"""What the benchmarks share: contenders, their processes, counting and reporting."""
