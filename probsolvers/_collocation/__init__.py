"""Radau IIA collocation, for every solver that takes such a step.

After Hairer and Wanner, *Solving ordinary differential equations II*, section IV.8.
"""
