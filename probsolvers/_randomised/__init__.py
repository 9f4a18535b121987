"""What the randomised solvers share, and `Perturbed`, which randomises any other."""
