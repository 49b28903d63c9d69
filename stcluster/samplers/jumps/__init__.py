"""Exact jumps between the rival modes of a mixture that is too large for a ladder."""
