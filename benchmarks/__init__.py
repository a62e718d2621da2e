"""Speed and memory, beside other tools. Run `python -m benchmarks --help`; the method is in docs/benchmarks.md."""
