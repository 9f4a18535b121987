"""Between Diffrax's conventions and the flat field, in forward time, of the rest."""
