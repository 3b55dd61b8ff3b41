"""Speed, memory and policy quality. Run each with `python -m benchmarks.<name>`."""
