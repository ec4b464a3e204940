"""A control rule with a real assessment inside the closed loop."""
