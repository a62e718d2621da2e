"""The workloads' equations as the peers get them: simplified by hand, with what depends only on parameters hoisted.

Each function takes the parameters and a module such as `math` or `jax.numpy`, and returns `rates(t, y)`. They are
written apart from the models that `ensemble` runs, so agreement between the two checks both.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:  # the first release, which `calls` also runs on, has no such module
    from ensemble.arrays import Namespace, Numeric

Rates = Callable[["Numeric", Sequence["Numeric"]], Sequence["Numeric"]]
Equations = Callable[[SimpleNamespace, "Namespace"], Rates]


def sveihr(p: SimpleNamespace, xp: Namespace) -> Rates:
    contact, births = p.beta / p.N, p.mu * p.N
    leave_S, leave_V, leave_E = p.k + p.mu, p.eta + p.mu, p.sigma + p.mu
    leave_I, leave_H = p.gamma + p.theta + (p.xi + p.mu), p.gamma_h + (p.xi + p.mu)
    k, eta, epsilon, sigma, gamma, theta, gamma_h, mu = (
        p.k,
        p.eta,
        p.epsilon,
        p.sigma,
        p.gamma,
        p.theta,
        p.gamma_h,
        p.mu,
    )

    def rates(t: Numeric, y: Sequence[Numeric]) -> Sequence[Numeric]:
        S, V, E, I, H, R = y
        force = contact * I
        infection, breakthrough = force * S, force * (epsilon * V)
        return (
            births + eta * V - leave_S * S - infection,
            k * S - leave_V * V - breakthrough,
            infection - leave_E * E + breakthrough,
            sigma * E - leave_I * I,
            theta * I - leave_H * H,
            gamma * I + gamma_h * H - mu * R,
        )

    return rates


def siqs_screening(p: SimpleNamespace, xp: Namespace) -> Rates:
    """No city is ever empty in the workload, so the peers do without the model's guard against 0/0."""
    unnoticed, admitted = 1 - p.theta_d, 1 - p.theta_e
    travel, stopped = unnoticed * p.alpha, p.theta_d * p.alpha
    in_transit = p.gamma * travel
    leave_S, leave_I, leave_Q = p.b + p.alpha, p.c + p.d + p.alpha, p.e + p.f
    a, d, f, alpha, beta, theta_e = p.a, p.d, p.f, p.alpha, p.beta, p.theta_e

    def city(S: Numeric, I: Numeric, Q: Numeric, other_S: Numeric, other_I: Numeric) -> Sequence[Numeric]:
        infection = beta * (S * I) / (S + I)
        transit = in_transit * (other_S * other_I) / (other_S + unnoticed * other_I)
        arriving = travel * other_I + transit
        return (
            a - leave_S * S + d * I + f * Q + alpha * other_S - infection - transit,
            infection - leave_I * I + admitted * arriving,
            stopped * I - leave_Q * Q + theta_e * arriving,
        )

    def rates(t: Numeric, y: Sequence[Numeric]) -> Sequence[Numeric]:
        S1, I1, Q1, S2, I2, Q2 = y
        return (*city(S1, I1, Q1, S2, I2), *city(S2, I2, Q2, S1, I1))

    return rates


def seasonal(p: SimpleNamespace, xp: Namespace) -> Rates:
    contact, fear = p.beta / p.N, -p.caution / p.N
    swing, sigma, gamma, omega = contact * p.amplitude, p.sigma, p.gamma, p.omega

    def rates(t: Numeric, y: Sequence[Numeric]) -> Sequence[Numeric]:
        S, E, I, R = y
        infection = (contact + swing * xp.cos(2 * math.pi / 365 * t)) * (S * I) * xp.exp(fear * I)
        return omega * R - infection, infection - sigma * E, sigma * E - gamma * I, gamma * I - omega * R

    return rates


def age_groups(mixing: np.ndarray, p: SimpleNamespace, xp: Namespace) -> Rates:
    """Each of S, E, I and R is a vector over the groups. `mixing` is the contacts with a group over its size."""
    beta, sigma, gamma = p.beta, p.sigma, p.gamma

    def rates(t: Numeric, y: Sequence[Numeric]) -> Sequence[Numeric]:
        S, E, I, _ = y
        infection, onset, recovery = beta * S * (mixing @ I), sigma * E, gamma * I
        return -infection, infection - onset, onset - recovery, recovery

    return rates


def lorenz(p: SimpleNamespace, xp: Namespace) -> Rates:
    sigma, rho, beta = p.sigma, p.rho, p.beta

    def rates(t: Numeric, state: Sequence[Numeric]) -> Sequence[Numeric]:
        x, y, z = state
        return sigma * (y - x), x * (rho - z) - y, x * y - beta * z

    return rates


def robertson(p: SimpleNamespace, xp: Namespace) -> Rates:
    k1, k2, k3 = p.k1, p.k2, p.k3

    def rates(t: Numeric, y: Sequence[Numeric]) -> Sequence[Numeric]:
        a, b, c = y
        net, pairing = k1 * a - k2 * (b * c), k3 * (b * b)
        return -net, net - pairing, pairing

    return rates


def within_host(p: SimpleNamespace, xp: Namespace) -> Rates:
    active, leave_L, production = 1 - p.latent, p.wake + p.d_L, p.burst * p.delta
    supply, d, k, latent, wake, delta, c = p.supply, p.d, p.k, p.latent, p.wake, p.delta, p.c

    def rates(t: Numeric, y: Sequence[Numeric]) -> Sequence[Numeric]:
        T, L, I, V = y
        infection = k * (V * T)
        return (
            supply - d * T - infection,
            latent * infection - leave_L * L,
            active * infection + wake * L - delta * I,
            production * I - c * V,
        )

    return rates
