"""A PyTorch model at a site: python examples/pytorch_site.py KIT SHARE

SHARE is 0 or 1, and picks the half of the classes that this site sees. It needs the extra `sites`,
and torch.
"""

import sys

import torch

import lead_jax

kit, share = sys.argv[1], int(sys.argv[2])
torch.manual_seed(0)  # All sites start from one model.
model = torch.nn.Sequential(torch.nn.Linear(8, 32), torch.nn.ReLU(), torch.nn.Linear(32, 4))
optimizer, centres = torch.optim.Adam(model.parameters(), 0.01), 2 * torch.randn(4, 8)


def batch(classes: range, size: int) -> tuple[torch.Tensor, torch.Tensor]:
    labels = torch.randint(classes.start, classes.stop, (size,))
    return centres[labels] + torch.randn(size, 8), labels


with lead_jax.torch.Site(kit, model, optimizer) as site:  # The only line that is new.
    while site.step < 300:
        features, labels = batch(range(2 * share, 2 * share + 2), 32)
        torch.nn.functional.cross_entropy(model(features), labels).backward()
        optimizer.step()
        optimizer.zero_grad()

features, labels = batch(range(4), 2000)
print(f"Accuracy {(model(features).argmax(1) == labels).float().mean():.3f} on all four classes.")
