"""Feeders that are computed together: who they are, and keeping what they serve jointly safe."""
