"""A small network that steps Lorenz's slow variables on by 6 h, from their last two states."""

import torch
from network import advance, make_network

import forerun

framework = "torch"
history = 2
time_step = "6h"
geometry = forerun.Ring(18)

network = make_network().eval().requires_grad_(False)
network.load_state_dict(torch.load("weights.pt"))


def initial_state(generator):
    return 2 + generator.standard_normal(18)


def step(states):  # (member, 2, x), the older first
    return advance(network, states)
