"""The Fortran entry points; fortran/core.pyf.in has their shapes."""

import numpy as np
from numpy.typing import NDArray

_Reals = NDArray[np.float64]
_Bytes = NDArray[np.int8]
_Indices = NDArray[np.int64]

def supports_avx2() -> int: ...
def vector_norm(u: _Reals) -> float: ...
def dot_vectors(u: _Reals, v: _Reals) -> float: ...
def trial_point(
    x: _Reals, direction: _Reals, step: float, box: _Reals, threads: int
) -> tuple[_Reals, float]: ...
def measure_step(
    x: _Reals,
    g: _Reals,
    trial: _Reals,
    trial_g: _Reals,
    direction: _Reals,
    box: _Reals,
    threads: int,
) -> tuple[float, float, float, float]: ...
def projected_norms(x: _Reals, g: _Reals, box: _Reals) -> tuple[float, float]: ...
def hull_weights(gradients: _Reals, sides: _Bytes) -> _Reals: ...
def momentum_step(
    vectors: _Reals,
    x: _Reals,
    g: _Reals,
    box: _Reals,
    threads: int,
    unit: float,
    beta: float,
    step: float,
    floor: float,
    mean_weight: float,
    cut_weight: float,
) -> tuple[_Reals, float, float, float, float]: ...
def momentum_drift(
    vectors: _Reals, mean: _Reals, last_mean: _Reals, last_move: _Reals, floor: float, rate: float
) -> tuple[_Reals, float]: ...
def dense_products(
    triangle: _Reals, deferred: _Reals, u: _Reals, v: _Reals
) -> tuple[_Reals, _Reals]: ...
def active_multipliers(
    triangle: _Reals,
    deferred: _Reals,
    hg: _Reals,
    sides: _Bytes,
    r: _Reals,
    members: _Indices,
    count: int,
) -> tuple[_Reals, int]: ...
def downdate_active(v: _Reals, r: _Reals, members: _Indices, count: int) -> int: ...
def project_in_metric(
    metric: _Reals,
    over: _Reals,
    under: _Reals,
    r: _Reals,
    members: _Indices,
    count: int,
    forces: _Reals,
) -> int: ...
def solve_program(
    m: int,
    a: _Reals,
    table: _Reals,
    is_plane: _Bytes,
    h: _Reals,
    t: float,
    lower: _Reals,
    upper: _Reals,
    accuracy: float,
    most_iterations: int,
    r: _Reals,
    members: _Indices,
    is_free: _Bytes,
    count: int,
    shift: float,
) -> tuple[_Reals, int, int, int, float]: ...
def combine_columns(a: _Reals, weights: _Reals) -> _Reals: ...
def multiply_columns(a: _Reals, vector: _Reals) -> _Reals: ...
