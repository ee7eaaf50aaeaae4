"""Lions that hunt a herd of zebras in formation."""
