"""The functions, each a record. All that the other layers know of one is in its record."""
