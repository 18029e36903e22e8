"""Train the emulator on a run of the two-scale model, and write weights.pt."""

import torch
from network import advance, make_network

import forerun

STEPS = 1500
torch.manual_seed(0)
torch.set_num_threads(1)

# A run of its own, which shares nothing with a study's truth.
run = forerun.climatology(forerun.TwoScaleLorenz96(), samples=6000, spacing="6h", seed=100)
triples = torch.from_numpy(run).unfold(0, 3, 1).transpose(1, 2)  # (sample, time, x)
training, held_out = triples[:5000], triples[5100:]

network = make_network()
optimizer = torch.optim.Adam(network.parameters())
schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.02, total_steps=STEPS)
for _ in range(STEPS):
    batch = training[torch.randint(len(training), (32,))]
    # An analysis moves the two states unequally. With this noise the network learns not to trust the older.
    older = batch[:, 0] + 0.1 * torch.randn(32, 18)
    loss = (advance(network, torch.stack([older, batch[:, 1]], dim=1)) - batch[:, 2]).square().mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    schedule.step()
torch.save(network.state_dict(), "weights.pt")

with torch.no_grad():
    error = (advance(network, held_out[:, :2]) - held_out[:, 2]).square().mean().sqrt()
    persistence = (held_out[:, 1] - held_out[:, 2]).square().mean().sqrt()
print(f"RMSE after 6 h, on days that it has not seen: {error:.3f}. That of persistence: {persistence:.3f}.")
