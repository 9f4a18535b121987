"""From the steps of a filter to a posterior given the whole solve."""
