"""The random effects that a CAR model adds up. A form is a choice of them."""
