"""Models as people type them: with abs, beside their linearised twins, and with binaries."""
