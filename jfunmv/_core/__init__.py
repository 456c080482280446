"""What every layer shares: small array tools, scaling, loops and codes."""
