"""A rule as an optax transformation: pytrees and shardings in, tasks for a backend out."""
