"""Loihi: the integer network, its simulator and its placement on cores."""
