"""The derivative and batching rules, once for all kernels."""
