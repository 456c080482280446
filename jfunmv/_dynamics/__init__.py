"""Second-order dynamics built on the actions."""
