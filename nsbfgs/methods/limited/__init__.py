"""The methods with a limited-memory matrix: L-BFGS-B-NS, its dialects, and LMBM."""
