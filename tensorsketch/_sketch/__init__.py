"""The lifecycle that sketches share, and what a method of `compress` must do."""
