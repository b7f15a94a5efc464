"""How a table becomes a model's inputs, in the same way on every route.

A `Frame` is one site's rows. Through a pool, the sites agree on a `Feature` for each column:
first its kind (`kinds.py`), and then its units and its levels (`schema.py`). `screening.py` holds
back rows that may not leave, and `encoding.py` turns the rest into a matrix. A `Policy` says what
may be looked at on the way, and `legacy.py` how earlier releases did it.
"""
