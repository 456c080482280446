"""What every layer shares: small array tools, scaling, stages and codes."""
