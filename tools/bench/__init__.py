"""The benchmark. ``docs/evidence/benchmarks.md`` has its method and commands."""
