"""The Tucker decomposition of a sparse tensor whose entries are in memory."""
