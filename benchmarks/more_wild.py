"""The 53 least-squares problems of Moré and Wild (2009), in NumPy.

Most are from Moré, Garbow and Hillstrom (1981). Three have the data of NIST's MGH problems.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .measure import DATA

_BARD = np.array([14, 18, 22, 25, 29, 32, 35, 39, 37, 58, 73, 96, 134, 210, 439]) / 100
_OSBORNE = (
    "1366 1191 1112 1013 991 885 831 847 786 725 746 679 608 655 616 606 602 626 651 724 649 649 "
    "694 644 624 661 612 558 533 495 500 423 395 375 372 391 396 405 428 429 523 562 607 653 672 "
    "708 633 668 645 632 591 559 597 625 739 710 729 720 636 581 428 292 162 98 54"
)


class Problem(NamedTuple):
    name: str
    residuals: Callable[[np.ndarray], np.ndarray]
    start: np.ndarray


def _nist(name: str) -> np.ndarray:
    return np.loadtxt(DATA / "nist_strd" / f"{name}.dat", skiprows=60).T


def _linear(m, x):
    return np.pad(x, (0, m - len(x))) - 2 * x.sum() / m - 1


def _rank_one(m, x):
    return np.arange(1, m + 1) * (np.arange(1, len(x) + 1) @ x) - 1


def _rank_one_with_zeros(m, x):
    return np.append(np.arange(m - 1), 0) * (np.arange(2, len(x)) @ x[1:-1]) - 1


def _helical_valley(x):
    turn = np.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0] < 0) if x[0] else 0.25
    return np.array([10 * (x[2] - 10 * turn), 10 * (np.hypot(x[0], x[1]) - 1), x[2]])


def _powell(x):
    a, b, c, d = x
    return np.array([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def _freudenstein_roth(x):
    a, b = x
    return np.array([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((1 + b) * b - 14) * b])


def _bard(x):
    u = np.arange(1, 16)
    return _BARD - x[0] - u / (x[1] * (16 - u) + x[2] * np.minimum(u, 16 - u))


def _watson(x):
    powers = (np.arange(1, 30) / 29)[:, None] ** np.arange(len(x))
    slope = powers[:, :-1] @ (np.arange(1, len(x)) * x[1:])
    return np.append(slope - (powers @ x) ** 2 - 1, [x[0], x[1] - x[0] ** 2 - 1])


def _box(x):
    t = np.arange(1, 11) / 10
    return np.exp(-t * x[0]) - np.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


def _jennrich_sampson(x):
    i = np.arange(1, 11)
    return 2 + 2 * i - np.exp(i * x[0]) - np.exp(i * x[1])


def _brown_dennis(x):
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + np.sin(t) * x[3] - np.cos(t)) ** 2


def _chebyquad(x):
    degrees = np.arange(1, len(x) + 1)
    means = np.polynomial.chebyshev.chebvander(2 * x - 1, len(x))[:, 1:].mean(axis=0)
    return means + (degrees % 2 == 0) / np.maximum(degrees**2 - 1, 1)


def _brown(x):
    return np.append(x[:-1] + x.sum() - len(x) - 1, x.prod() - 1)


def _osborne_2(y, x):
    t = np.arange(65) / 10
    peaks = x[1:4] @ np.exp(-x[5:8, None] * (t - x[8:, None]) ** 2)
    return y - x[0] * np.exp(-x[4] * t) - peaks


def _bdqrtic(x):
    n = len(x) - 4
    return np.append(
        3 - 4 * x[:n], sum((k + 1) * x[k : k + n] ** 2 for k in range(4)) + 5 * x[-1] ** 2
    )


def _cube(x):
    return np.append(x[0] - 1, 10 * (x[1:] - x[:-1] ** 3))


def _mancino(x):
    i = np.arange(1, len(x) + 1)
    v = np.sqrt(x[:, None] ** 2 + i[:, None] / i)
    return (
        1400 * x + (i - 50) ** 3 + np.sum(v * (np.sin(np.log(v)) ** 5 + np.cos(np.log(v)) ** 5), 1)
    )


def _heart(x):
    weights, places = x[:2] + 1j * x[2:4], x[4:6] + 1j * x[6:]
    moments = np.array([weights @ places**k for k in range(4)])
    wanted = [-0.69, -0.044, -1.57, -1.31, -2.65, 2.0, -12.6, 9.48]
    return np.column_stack([moments.real, moments.imag]).ravel() - wanted


def problems() -> Iterator[Problem]:
    (ky, ku), (my, mt), (oy, ot) = map(_nist, ("MGH09", "MGH10", "MGH17"))
    osborne = np.array(_OSBORNE.split(), float) / 1000
    second = [1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5]
    # The last entry says whether the set also starts from ten times as far.
    rows = [
        ("linear", lambda x: _linear(45, x), np.ones(9), True),
        ("rank one", lambda x: _rank_one(35, x), np.ones(7), True),
        ("rank one with zeros", lambda x: _rank_one_with_zeros(35, x), np.ones(7), True),
        ("Rosenbrock", lambda x: np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), [-1.2, 1], True),
        ("helical valley", _helical_valley, [-1, 0, 0], True),
        ("Powell", _powell, [3, -1, 0, 1], True),
        ("Freudenstein-Roth", _freudenstein_roth, [0.5, -2], True),
        ("Bard", _bard, np.ones(3), True),
        (
            "Kowalik-Osborne",
            lambda x: ky - x[0] * ku * (ku + x[1]) / (ku * (ku + x[2]) + x[3]),
            [0.25, 0.39, 0.415, 0.39],
            False,
        ),
        ("Meyer", lambda x: x[0] * np.exp(x[1] / (mt + x[2])) - my, [0.02, 4000, 250], False),
        *((f"Watson {n}", _watson, np.full(n, 0.5), True) for n in (6, 9, 12)),
        ("Box", _box, [0, 10, 20], False),
        ("Jennrich-Sampson", _jennrich_sampson, [0.3, 0.4], False),
        ("Brown-Dennis", _brown_dennis, [25, 5, -5, -1], True),
        *(
            (f"Chebyquad {n}", _chebyquad, np.arange(1, n + 1) / (n + 1), False)
            for n in range(6, 12)
        ),
        ("Brown", _brown, np.full(10, 0.5), False),
        (
            "Osborne 1",
            lambda x: oy - x[0] - x[1] * np.exp(-ot * x[3]) - x[2] * np.exp(-ot * x[4]),
            [0.5, 1.5, 1, 0.01, 0.02],
            False,
        ),
        ("Osborne 2", lambda x: _osborne_2(osborne, x), second, True),
        *((f"BDQRTIC {n}", _bdqrtic, np.ones(n), False) for n in (8, 10, 11, 12)),
        *((f"cube {n}", _cube, np.full(n, 0.5), False) for n in (5, 6, 8)),
        *(
            (f"Mancino {n}", _mancino, -8.710996e-4 * _mancino(np.zeros(n)), n in (5, 12))
            for n in (5, 8, 10, 12)
        ),
        ("heart", _heart, [-0.3, -0.39, 0.3, -0.344, -1.2, 2.69, 1.59, -1.5], True),
    ]
    for name, residuals, start, also_far in rows:
        yield Problem(name, residuals, np.array(start, float))
        if also_far:
            yield Problem(f"{name}, far", residuals, 10 * np.array(start, float))
