"""The emulator's network, in single precision."""

import torch
from torch import nn

MEAN, SPREAD = 2.5, 3.5  # of the slow variables, roughly


def make_network():
    return nn.Sequential(
        nn.Conv1d(2, 48, 5, padding=2, padding_mode="circular"),
        nn.SiLU(),
        nn.Conv1d(48, 32, 3, padding=1, padding_mode="circular"),
        nn.SiLU(),
        nn.Conv1d(32, 1, 1),
    )


def advance(network, states):
    """Return the next states from ``(member, 2, x)`` ones. The network gives their change."""
    older, newer = states[:, 0], states[:, 1]
    inputs = torch.stack([(newer - MEAN) / SPREAD, newer - older], dim=1)
    return newer + network(inputs)[:, 0]
