"""Many files as one data set. CONTRIBUTING.md walks through the steps."""
