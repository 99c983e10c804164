"""`IncrementalTucker` over the latest slices."""
