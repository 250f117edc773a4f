"""The paper's equations as printed, in plain NumPy: dense Σ, double precision, one channel at a time.

It shares no code with the package. The tests hold the layer to it, and the benchmark times it.
Three things are the authors' choices, from docs/algorithm.md: atoms of unit norm, the first grid and the support rule.
"""

from dataclasses import dataclass

import numpy as np

a = b = 1e-4


def steering(positions, theta, phi):
    """Eqs. (2) and (3) with unit norm, and the derivatives in θ and φ. Positions are in wavelengths."""
    if positions.ndim == 1:
        delay, slopes = np.outer(positions, np.sin(theta)), [np.outer(positions, np.cos(theta))]
    else:
        d, bearing = np.hypot(*positions.T)[:, None], np.arctan2(positions[:, 1], positions[:, 0])[:, None]
        delay = d * np.cos(phi) * np.sin(theta - bearing)
        slopes = [d * np.cos(phi) * np.cos(theta - bearing), -d * np.sin(phi) * np.sin(theta - bearing)]
    A = np.exp(-2j * np.pi * delay) / np.sqrt(len(positions))
    return A, [-2j * np.pi * slope * A for slope in slopes]


def posterior(Phi, y, alpha, gamma):
    Sigma = np.linalg.inv(alpha * Phi.conj().T @ Phi + np.diag(gamma))
    return alpha * Sigma @ (Phi.conj().T @ y), Sigma


def eta(Phi, y, mu, Sigma):
    return np.trace(Phi @ Sigma @ Phi.conj().T).real + np.linalg.norm(y - Phi @ mu) ** 2


def xi(mu, Sigma):
    return Sigma.diagonal().real + np.abs(mu) ** 2


def zeta(Phi, dPhi, y, alpha, mu, Sigma):
    """The derivative of the surrogate, through c₁, c₂ and y₋ₗ, with a column for each l."""
    others = 1 - np.eye(len(mu))  # column l leaves out j = l
    y_minus = y[:, None] - Phi @ (others * mu[:, None])
    c1 = -alpha * (Sigma.diagonal().real + np.abs(mu) ** 2)
    c2 = alpha * (mu.conj() * y_minus - Phi @ (others * Sigma))
    return 2 * (dPhi.conj() * Phi).sum(0).real * c1 + 2 * (dPhi.conj() * c2).sum(0).real


@dataclass
class Iterate:
    alpha: float
    gamma: np.ndarray
    theta: np.ndarray
    phi: np.ndarray | None
    alpha_up: float
    tau: np.ndarray


def iterate(y, X, positions, theta, iterations, phi=None, h_up=None, positions_up=None, rho=0.95):
    """Yield the hyperparameters after each iteration of Section III-D, IV (with `phi`) or V-D (with `h_up`)."""
    (T, N), L = X.shape, len(theta)
    alpha, alpha_up, gamma, tau = 1.0, 1.0, np.ones(L), np.ones(L)
    r_theta = np.pi / L if phi is None else 2 * np.pi / L

    def derivative(A, dA, axis):
        Phi = X @ A
        total = zeta(Phi, X @ dA[axis], y, alpha, *posterior(Phi, y, alpha, gamma))
        if h_up is not None:
            A_up, dA_up = steering(positions_up, theta, phi)
            total += zeta(A_up, dA_up[axis], h_up, alpha_up, *posterior(A_up, h_up, alpha_up, gamma * tau))
        return total

    for i in range(iterations):
        A, dA = steering(positions, theta, phi)
        Phi = X @ A
        alpha = (T + a) / (b + eta(Phi, y, *posterior(Phi, y, alpha, gamma)))
        if h_up is None:
            gamma = (a + 1) / (b + xi(*posterior(Phi, y, alpha, gamma)))
        else:
            A_up = steering(positions_up, theta, phi)[0]
            alpha_up = (N + a) / (b + eta(A_up, h_up, *posterior(A_up, h_up, alpha_up, gamma * tau)))
            xi_up = xi(*posterior(A_up, h_up, alpha_up, gamma * tau))
            gamma = (a + 2) / (b + xi(*posterior(Phi, y, alpha, gamma)) + tau * xi_up)
            tau = 1 / (gamma * xi(*posterior(A_up, h_up, alpha_up, gamma * tau)))
        theta = theta + r_theta / 100 * np.sign(derivative(A, dA, 0))
        if phi is not None:
            phi = phi + np.pi / 36 * max(rho**i, 0.001) * np.sign(derivative(*steering(positions, theta, phi), 1))
        yield Iterate(alpha, gamma, theta, phi, alpha_up, tau)


def rescale(values, power):
    """What `offgrid` does to its input, and the paper does not."""
    unit = np.sqrt(np.mean(np.abs(values) ** 2) / power)
    return values / unit, unit


def estimate(y, X, positions, points, iterations):
    """The whole algorithm for a ULA: h = A_Ω Φ_Ω† y after `iterations`."""
    period = min(2, 1 / (positions[1] - positions[0]))
    theta = np.arcsin((np.arange(points) - (points - 1) / 2) * period / points)
    *_, last = iterate(y, X, positions, theta, iterations)
    A = steering(positions, last.theta, None)[0]
    power = np.abs(posterior(X @ A, y, last.alpha, last.gamma)[0]) ** 2
    support = power > 0.01 * np.sort(power)[-len(y) :].mean()
    return A[:, support] @ np.linalg.pinv(X @ A[:, support]) @ y
