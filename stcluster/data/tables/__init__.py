"""From a file to columns of numbers, times or text."""
