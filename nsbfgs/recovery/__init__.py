"""The probes that test the end of a descent, and the points from which restarts begin."""
