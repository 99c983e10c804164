"""Fields, and what is known about one besides its values: labels, gaps and samples."""
