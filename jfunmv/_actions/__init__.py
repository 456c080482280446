"""The public verbs: check the input, run, report."""
