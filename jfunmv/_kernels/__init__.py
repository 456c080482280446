"""The recurrences. Each has an `apply` and the `adjoint` that reverses it."""
