"""Jobs: a state in, envelopes out."""
