"""Bounded minimisation and its derivatives, on plain arrays."""
