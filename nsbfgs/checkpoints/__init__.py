"""The file from which a run resumes: a summary that every release reads, and an exact snapshot."""
