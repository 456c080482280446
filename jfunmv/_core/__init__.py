"""What every layer shares: the table of functions, the settings and small array tools."""
