"""What every model can do."""
