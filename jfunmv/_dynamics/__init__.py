"""Dynamics of first and second order, built on the actions."""
