"""Start the nodes in other processes and talk to them, for the demo, the tests and the benchmarks."""
