"""Uncertainty for any solver. It sees a field and saved values, and no solver."""
