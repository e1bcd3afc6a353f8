"""The benchmark. Every case checks its answers, and gives ratios measured within one run."""
