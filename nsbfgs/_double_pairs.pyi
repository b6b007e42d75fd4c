"""The entry points of the limited-memory matrix; fortran/pairs.pyf.in has their shapes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_Reals = NDArray[np.float64]
_Indices = NDArray[np.int64]

def update(
    pairs: NDArray[Any],
    h: _Reals,
    small: _Reals,
    flags: NDArray[np.int8],
    order: _Indices,
    times: _Reals,
    box: _Reals,
    threads: int,
    count: int,
    limit: int,
    curvature: float,
    with_older: bool,
    old_x: _Reals,
    old_g: _Reals,
    new_x: _Reals,
    new_g: _Reals,
    x: _Reals,
    g: _Reals,
) -> tuple[float, float, float, float, float, float]: ...
def renew(
    pairs: NDArray[Any],
    h: _Reals,
    small: _Reals,
    flags: NDArray[np.int8],
    order: _Indices,
    sums: _Reals,
    sizes: _Reals,
    with_older: bool,
    threads: int,
    count: int,
    fresh: int,
    decay: float,
    floor: float,
) -> None: ...
def cauchy_point(
    pairs: NDArray[Any],
    h: _Reals,
    small: _Reals,
    flags: NDArray[np.int8],
    order: _Indices,
    times: _Reals,
    box: _Reals,
    count: int,
    indices: _Indices,
    keys: _Reals,
    x: _Reals,
    g: _Reals,
    descent: float,
    earliest: float,
    theta: float,
    rank_one: bool,
) -> float: ...
def subspace_step(
    pairs: NDArray[Any],
    h: _Reals,
    small: _Reals,
    flags: NDArray[np.int8],
    order: _Indices,
    box: _Reals,
    threads: int,
    count: int,
    indices: _Indices,
    x: _Reals,
    g: _Reals,
    theta: float,
    bent: bool,
    time: float,
    rank_one: bool,
    project: bool,
    direction: _Reals,
) -> float: ...
def unit_step(
    pairs: NDArray[Any],
    h: _Reals,
    small: _Reals,
    flags: NDArray[np.int8],
    order: _Indices,
    times: _Reals,
    box: _Reals,
    threads: int,
    indices: _Indices,
    count: int,
    limit: int,
    x: _Reals,
    g: _Reals,
    trial: _Reals,
    trial_g: _Reals,
    rise: float,
    c1: float,
    c2: float,
    original: bool,
) -> tuple[int, float, float, float, float, float, _Reals]: ...
def aggregate(
    pairs: NDArray[Any],
    h: _Reals,
    small: _Reals,
    flags: NDArray[np.int8],
    order: _Indices,
    count: int,
    theta: float,
    rank_one: bool,
    first: _Reals,
    second: _Reals,
    third: _Reals,
    localities: tuple[float, float, float],
) -> tuple[_Reals, float, float]: ...
def bundle_step(
    slopes: list[float], localities: list[float], slope: float, after_null: bool
) -> float: ...
