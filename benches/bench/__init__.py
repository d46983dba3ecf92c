"""The benchmarks. `benches/run` runs them, and `docs/performance.md` has the method and the figures."""
