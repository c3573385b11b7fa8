"""Closed-loop tasks with gymnax's interface, and the score of a policy on them."""
