"""The problems that the command line and the reproduction train."""
