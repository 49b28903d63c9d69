"""Helpers that know nothing of models or of files' formats."""
