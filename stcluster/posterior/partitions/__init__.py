"""Summaries of labels."""
