"""Mixtures to draw from, their fitting, and weighted draws."""
