"""Likelihoods of one draw that a process can import without loading torch."""

import os

import numpy as np


def curved(theta):
    return -0.5 * ((theta[1] - 0.6 * theta[0] ** 2 - 0.2) / 0.4) ** 2 - 0.5 * (theta[0] - 0.5) ** 2


def logged(theta, folder):
    """Each call leaves a line. Far out in the prior's tail, it takes its process down."""
    with open(os.path.join(folder, "calls"), "a") as log:
        log.write(f"{os.getpid()}\n")
    if theta[0] < -1.7:
        os._exit(1)
    return curved(theta)


def on_grid(log_likelihood):
    """Means, variances and log evidence under a standard normal prior in two dimensions."""
    axis = np.linspace(-6, 6, 601)
    points = np.stack(np.meshgrid(axis, axis)).reshape(2, -1)
    weights = np.exp(log_likelihood(points) - 0.5 * (points**2).sum(0))
    evidence = np.log(weights.sum() * (axis[1] - axis[0]) ** 2 / (2 * np.pi))
    mean = points @ weights / weights.sum()
    return mean, (points - mean[:, None]) ** 2 @ weights / weights.sum(), evidence
