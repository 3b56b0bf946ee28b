"""The relaxations that bound the nodes of the tree."""
