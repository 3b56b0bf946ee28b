"""The stages of a solve, their order, and the claim that they lead to."""
