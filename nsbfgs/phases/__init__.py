"""What runs next: the five phases of a run, the race among its methods, and the restarts."""
