"""Computing the feeders of a network together."""
