"""Bounds on A, and the degree and scaling that follow from them."""
