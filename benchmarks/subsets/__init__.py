"""Best subsets beside R's leaps, and proofs on an executor."""
