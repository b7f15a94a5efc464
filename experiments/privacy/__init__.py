"""Differential privacy on label-sorted MNIST: its cost, a peer, an audit, and real sites."""
