"""The stages of a solve, their order, and the answer that they leave."""
