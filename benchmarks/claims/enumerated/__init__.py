"""Models at the edges of what a claim can rest on, each judged by enumeration of its supports."""
