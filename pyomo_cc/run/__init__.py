"""What the stages of one solve share: the problem, the incumbent and the statistics."""
