"""Resets of the state at known times, inside one solve."""
