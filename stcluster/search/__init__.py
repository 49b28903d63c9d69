"""The search for a starting partition. It runs on the host, and no draw depends on its scores."""
