"""A continuous Wa-Tor: schooling fish and hunting sharks that breed and die, after von der Thannen and Heitzinger."""
