"""The dynamic space-time mixture of Paci and Finazzi."""
