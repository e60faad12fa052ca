"""Turns a whole model into a network: a feeder for each zone, linked through the transformers."""
