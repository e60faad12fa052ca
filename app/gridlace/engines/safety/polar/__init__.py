"""Bounds on all of an unbalanced tree at once, by intervals of powers, voltages and angles."""
