"""A plan's statistics, over a pool whose sums are masked. `conduct.py` has the steps in order.

Nothing leaves a site but sums and yes-or-no flags, of which only the totals are ever seen.
"""
