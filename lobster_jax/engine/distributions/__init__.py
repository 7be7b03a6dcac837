"""Probability distributions: our own, and what the engine needs to know about any of them."""
