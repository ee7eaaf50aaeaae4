"""Lattice models."""
