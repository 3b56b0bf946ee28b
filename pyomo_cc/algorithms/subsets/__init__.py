"""Best subsets: fits with one limit on free variables, bounded many nodes at a time."""
