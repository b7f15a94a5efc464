"""Use a trained model: python examples/predict.py OUT/model-lead.npz 5.1 3.5 1.4 0.2"""

import sys

import lead_jax

model = lead_jax.load_model(sys.argv[1])
row = [float(value) for value in sys.argv[2:]]  # In the order of model.description["features"].
print(model.predict([row])[0])
