"""What `assimilate` runs."""
