"""The 256 elementary cellular automata."""
