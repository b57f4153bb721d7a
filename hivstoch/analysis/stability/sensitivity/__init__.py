"""How R0 changes with each parameter, and the check of what a paper prints about that."""
