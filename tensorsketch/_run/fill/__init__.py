"""`fill`: close the gaps in a record. CONTRIBUTING.md follows a call through these files."""
