"""One run of `compress`: its plan, its state, its missing values and its checkpoints."""
