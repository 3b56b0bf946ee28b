"""The perspective relaxation of a node, and the certificate of its bound."""
