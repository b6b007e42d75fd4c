"""What runs next: one rule, over a table of descents, probes and restarts."""
