"""Plots of any fit, and the pieces that the models' own plots share."""
