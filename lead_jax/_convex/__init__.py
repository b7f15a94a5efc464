"""Linear models solved exactly: a preconditioner that all agents share, and a test of arrival."""
