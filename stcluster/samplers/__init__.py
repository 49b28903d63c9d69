"""One chain's moves."""
