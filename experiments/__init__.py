"""Scripts that produce the figures in the docs. Run them from the repository, with -m."""
