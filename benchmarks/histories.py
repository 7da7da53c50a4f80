"""Simulated sales histories with known stock effects. Run it to write models/history.csv again."""

from pathlib import Path

import numpy as np
import pandas as pd

import dcopt

EFFECTS = np.array([[0.2, -0.05], [-0.05, 0.1]])
WEEK = np.array([0.9, 0.85, 0.9, 1.0, 1.15, 1.35, 0.85])  # Monday first
MEANS = np.array([325.0, 275.0])
PRICES = {
    "discount": 0.9,
    "channels": {
        "store": {"price": 36, "cost": 20, "holding": 2, "penalty": 36, "unmet": "lost"},
        "online": {"price": 32, "cost": 16, "holding": 1.5, "penalty": 24, "unmet": "backorder"},
    },
}
NOISES = {  # base demand from its mean
    "normal": lambda mean: dcopt.Normal(mean, 0.2 * mean),
    "uniform": lambda mean: dcopt.Uniform(0.5 * mean, 1.5 * mean),
    "gamma": lambda mean: dcopt.Gamma(mean, 0.35 * mean),
}


def truth(noise, weekday, effects=EFFECTS, scale=1.0):
    """The model behind the history, on one weekday."""
    channels = {
        name: keys
        | {
            "base_demand": NOISES[noise](scale * MEANS[at] * WEEK[weekday]),
            "stock_effect": dict(zip(PRICES["channels"], effects[at], strict=True)),
        }
        for at, (name, keys) in enumerate(PRICES["channels"].items())
    }
    return dcopt.build(discount=0.9, channels=channels)


def history(noise="normal", seed=0, days=730, effects=EFFECTS, scale=1.0):
    """Stock follows the weekday and varies by 25% around that. About a third of the store's days sell out."""
    rng = np.random.default_rng(seed)
    dates = pd.date_range("2024-01-01", periods=days)
    base = np.empty((days, 2))
    for weekday in range(7):
        own = np.flatnonzero(dates.day_of_week == weekday)
        base[own] = dcopt.sample(
            truth(noise, weekday, effects, scale), own.size, seed=7 * seed + weekday, sampling="random"
        )[0].T
    usual = np.linalg.solve(np.eye(2) - effects, 1.17 * scale * MEANS)
    stock = np.round(usual * WEEK[dates.day_of_week, None] * rng.uniform(0.57, 1.43, (days, 2)))
    sales = np.round(np.maximum(stock @ effects.T + base, 0))
    sales[:, 0] = np.minimum(sales[:, 0], stock[:, 0])
    return pd.DataFrame(
        {
            "date": dates.repeat(2),
            "channel": ["store", "online"] * days,
            "stock": stock.ravel().astype(int),
            "sales": sales.ravel().astype(int),
        }
    )


if __name__ == "__main__":
    history(days=364, scale=0.1).to_csv(Path(__file__).parent.parent / "models" / "history.csv", index=False)
