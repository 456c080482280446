"""Choose the kernels, try them in turn, and differentiate with the one that delivered."""
