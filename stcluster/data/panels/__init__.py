"""From columns to a Dataset over region and time."""
