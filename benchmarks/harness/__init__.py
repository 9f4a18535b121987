"""Checks, times and reports a program, on the problems that studies share."""
