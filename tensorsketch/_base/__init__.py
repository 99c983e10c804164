"""What every layer needs: checks of arguments and arrays, errors, and stored forms."""
