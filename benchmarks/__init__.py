"""Speed, measured beside the rivals. Run `python -m benchmarks --help`."""
