"""The methods' names in figures and tables."""

LABELS = {
    "lead": "LEAD",
    "nids": "NIDS",
    "dgd": "DGD",
    "choco_sgd": "CHOCO-SGD",
    "deep_squeeze": "DeepSqueeze",
    "qdgd": "QDGD",
    "centralized": "Centralized",
    "extra": "EXTRA",
    "gradient_tracking": "Gradient tracking",
    "beer": "BEER",
    "lead_adam": "LEAD-Adam",
}
