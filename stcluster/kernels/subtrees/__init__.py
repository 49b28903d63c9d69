"""Partition moves that cost what they touch, for scores that add over nodes."""
