"""Four processes on throttled links. See __main__.py."""
