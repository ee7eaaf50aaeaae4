"""Measuring any model on the devices of this machine, and comparing machines."""
