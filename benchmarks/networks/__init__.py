"""Whole networks, judged by the tools that they were made for."""
