"""What implicit methods are made of. It all sees a flat field in forward time."""
