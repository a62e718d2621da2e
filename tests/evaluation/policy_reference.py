"""An SIR model under a policy, solved by SciPy's events with no code of the package."""

import numpy as np
from scipy.integrate import solve_ivp

SIR = {
    "params": {"beta": 0.3, "gamma": 0.1, "N": 1000},
    "states": {"S": "N - I", "I": 1, "R": 0},
    "infected": ["I"],
    "flows": {
        "infection": {"from": "S", "to": "I", "rate": "beta * S * I / N"},
        "recovery": {"from": "I", "to": "R", "rate": "gamma * I"},
    },
}


def sir(t, y, closed, beta=lambda t, closed: 0.3):
    new = beta(t, closed) * y[0] * y[1] / 1000
    return [-new, new - 0.1 * y[1], 0.1 * y[1], new]


def solve(rates, y, end, high=np.inf, low=-np.inf, jumps=(), start=0.0, row=1):
    """The last state, and the times at which y[row] rose past `high` and fell below `low` in turn.

    `jumps` are pairs of a time and a function of the state. `rates` takes the time from just inside each stretch.
    """
    t, y, turns = start, np.array(y, float), []
    for stop, jump in [*sorted((j for j in jumps if start <= j[0] <= end), key=lambda j: j[0]), (end, None)]:
        while t < stop:
            closed = len(turns) % 2 == 1
            if y[row] < low if closed else y[row] > high:
                turns.append(t)
                continue

            def event(t, y, closed=closed):
                return low - y[row] if closed else y[row] - high

            def inside(s, y, closed=closed, ends=(t + 1e-11, stop - 1e-11)):
                return rates(np.clip(s, *ends), y, closed)

            event.terminal, event.direction = True, 1
            events = event if np.isfinite(event(t, y)) else None
            run = solve_ivp(inside, (t, stop), y, "DOP853", events=events, rtol=1e-12, atol=1e-13)
            t, y = run.t[-1], run.y[:, -1]
            turns += [t] * (run.status == 1)
        y = np.array(jump(y), float) if jump else y
    return y, turns


def time_closed(turns, end):
    return np.diff([*turns, end])[::2].sum()
