"""The methods with a full matrix."""
