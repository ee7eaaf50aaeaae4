"""Acceleration-limited pursuit, after "The Velociraptor Problem or Lunch on the Run"."""
