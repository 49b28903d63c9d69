"""Maps, neighbours and sites."""
