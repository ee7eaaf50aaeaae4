"""The `kinetic` command: parse, call, print. Commands import JAX late, so `--help` stays quick."""
