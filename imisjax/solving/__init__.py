"""Differential equations, solved for many points at once."""
