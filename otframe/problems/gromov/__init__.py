"""Comparing spaces through their own distances."""
