"""One script for each paper. `python -m bench.papers` runs them all."""
