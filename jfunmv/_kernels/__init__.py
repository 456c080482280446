"""The ways to compute an action, a folder each. `base.py` says what one must offer."""
