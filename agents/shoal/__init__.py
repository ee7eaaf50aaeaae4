"""A continuous Wa-Tor with schooling fish, after von der Thannen and Heitzinger."""
