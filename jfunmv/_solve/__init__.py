"""Choose a kernel, run it, and differentiate it."""
