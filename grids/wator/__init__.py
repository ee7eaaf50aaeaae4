"""Dewdney's Wa-Tor: fish and sharks that move, breed and starve on a torus."""
