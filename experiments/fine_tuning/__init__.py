"""MiniLM at three PyTorch sites, beside pooled training and Flower."""
