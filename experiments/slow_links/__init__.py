"""Races between four hosts on throttled links. See __main__.py."""
