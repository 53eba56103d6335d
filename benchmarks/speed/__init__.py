"""The speed and memory benchmark. docs/benchmark.md gives its method."""
