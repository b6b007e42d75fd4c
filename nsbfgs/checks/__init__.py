"""Checks spend a few calls to learn about f: during a descent, or at its end."""
