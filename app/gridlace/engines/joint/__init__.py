"""Envelopes for all the feeders of a network together; see docs/explanation/networks.md."""
