"""One script for each paper. Run `python -m bench.papers`, or name one, as in `bench.papers.count`."""
