"""The space-time CAR models: their equations, coordinates for NUTS, and simulator."""
