"""The signal of one constituent of the tissue model and its derivatives, compiled.

``signal`` has the mathematics, and is the plain twin. Volumes are taken a block at a
time. All that a block needs lies in one flat ``tile``, in rows at fixed offsets, so that the
compiler can see that the rows do not overlap, and vectorises every loop.
"""

from typing import NamedTuple

import numpy as np

from bids_mcdpc._jit import leaf
from bids_mcdpc.method.tissue.compartments import (
    AMPLITUDE,
    ANISOTROPY_1,
    ANISOTROPY_2,
    BINGHAM,
    DDELTA,
    INEFFICIENCY,
    INNER,
    LOG_DISO,
    LOG_R1,
    LOG_R2,
    LOG_SPREAD,
    LOGIT,
    N_VALUES,
    OUTER,
    POWDER,
    SHARP,
    TILT_1,
    TILT_2,
)
from bids_mcdpc.method.tissue.signal import NODES, WEIGHTS, shortest_echo
from bids_mcdpc.numerics.simd import LINE32, LOG2_E, aligned_zeros, exp2, load, store
from bids_mcdpc.physics.kernel import ROW_BLOCK as BLOCK
from bids_mcdpc.physics.kernel import SCALE, TE
from bids_mcdpc.physics.protocol import Protocol

_F = np.float32
_POWERS = np.array([[(s**k).real, (s**k).imag] for s in NODES for k in range(4)], _F).reshape(3, 8)
_WEIGHTS = np.array([WEIGHTS.real, WEIGHTS.imag], _F).T.copy()

# Rows of a block of the protocol: the b-tensor, its invariants, and the times as in a design.
# The terms of the steady state are those of a perfect inversion.
_PROTOCOL_ROWS = 17
XX, YY, ZZ, XY, XZ, YZ, TRACE, MINORS, VOLUME, ECHO = range(0, 10 * BLOCK, BLOCK)
TI, SINCE_ECHO, TR, INVERTED, REFOCUSED, RESTED, KEPT = range(10 * BLOCK, 17 * BLOCK, BLOCK)
# Rows of the tile. First the derivative for each value, then the b-tensor in the constituent's
# frame.
B11, B22, B33, B12, B13, B23 = range(N_VALUES * BLOCK, (N_VALUES + 6) * BLOCK, BLOCK)
# The cubic's terms that depend on direction; its coefficients; its transform, and the derivative
# of that for each coefficient; the decay that does not depend on direction, and its derivatives.
ALONG, LINEAR, SQUARE, C0, C1, C2, G, G0, G1, G2, G3, DECAY, BY_INEFFICIENCY, RECOVERY = range(
    B23 + BLOCK, B23 + 15 * BLOCK, BLOCK
)
# The signal's derivatives for those terms, and for the trace and the determinant of the spread.
BY_ALONG, BY_LINEAR, BY_SQUARE, BY_TOTAL, BY_PRODUCT, _END = range(
    RECOVERY + BLOCK, RECOVERY + 7 * BLOCK, BLOCK
)


class Blocks(NamedTuple):
    """A protocol in blocks of volumes, with a tile to work in."""

    rows: np.ndarray  # (blocks, rows × BLOCK)
    recovers: bool  # whether R1 is fitted
    tile: np.ndarray


class Bingham(NamedTuple):
    """A spread V, and the transform without diffusion weighting with its log derivatives."""

    v11: np.float32
    v22: np.float32
    v12: np.float32
    total: np.float32
    product: np.float32
    aligned: np.float32  # 1, or 0 for a powder
    inverse_norm: np.float32
    norm_by_total: np.float32
    norm_by_product: np.float32


class Tensor(NamedTuple):
    share: np.float32
    diso: np.float32
    radial: np.float32
    excess: np.float32  # D∥ - D⊥
    r2: np.float32
    r1: np.float32
    inefficiency: np.float32


def make_blocks(protocol: Protocol) -> Blocks:
    acquisition, dimensions = protocol.acquisition, protocol.dimensions
    design, n, b = protocol.with_pulses(efficiency=1).design, len(acquisition), acquisition.btensors
    rows = np.zeros((_PROTOCOL_ROWS, -(-n // BLOCK) * BLOCK))
    rows[:6, :n] = b[:, [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]].T
    minors = (acquisition.b**2 - np.sum(b * b, axis=(1, 2))) / 2
    rows[6:9, :n] = acquisition.b, minors, np.linalg.det(b)
    rows[9:, :n] = design[TE:SCALE, :n]
    rows[9, :n] += LOG2_E * shortest_echo(acquisition, dimensions)
    blocks = aligned_zeros((rows.shape[1] // BLOCK, _PROTOCOL_ROWS * BLOCK))
    blocks[:] = rows.reshape(_PROTOCOL_ROWS, -1, BLOCK).swapaxes(0, 1).reshape(blocks.shape)
    return Blocks(blocks, dimensions.r1, aligned_zeros((_END,)))


@leaf
def _node_terms(node: int, c0: _F, c1: _F, c2: _F, c3: _F) -> tuple[_F, _F, _F, _F, _F]:
    """One node's share of the transform, and of its derivative for each coefficient."""
    s, w = _POWERS[node], _WEIGHTS[node]
    real = c0 + c1 * s[2] + c2 * s[4] + c3 * s[6]
    imag = c1 * s[3] + c2 * s[5] + c3 * s[7]
    # The root of the cubic that lies in the upper half plane.
    size = np.sqrt(real * real + imag * imag)
    large = np.sqrt(_F(0.5) * (size + abs(real)))
    scale = _F(1) / (large * size)
    small, inverse = _F(0.5) * abs(imag) * scale, large * scale
    x, y = (large * inverse, small) if real > 0 else (small, large * inverse)
    x = x if imag > 0 else -x
    term_re, term_im = w[0] * x + w[1] * y, w[1] * x - w[0] * y
    half = _F(-0.5) * inverse * inverse
    re, im = half * (term_re * real + term_im * imag), half * (term_im * real - term_re * imag)
    return term_re, re, re * s[2] - im * s[3], re * s[4] - im * s[5], re * s[6] - im * s[7]


@leaf
def _bingham(values: np.ndarray, kind: int) -> Bingham:
    spread = np.exp(values[LOG_SPREAD]) if kind == BINGHAM else 0.0
    p, q = values[ANISOTROPY_1], values[ANISOTROPY_2]
    even = 1 / np.sqrt(1 + p * p + q * q)
    v11, v22, v12 = spread * (1 + p * even), spread * (1 - p * even), spread * q * even
    total, product, aligned = _F(2 * spread), _F((spread * even) ** 2), _F(1)
    if kind == POWDER:
        product, aligned = _F(1), _F(0)
    norm = by_total = by_product = _F(0)
    for node in range(len(_WEIGHTS)):
        g, _, _, g2, g3 = _node_terms(node, _F(0), aligned, total, product)
        norm, by_total, by_product = norm + g, by_total + g2, by_product + g3
    return Bingham(
        _F(v11), _F(v22), _F(v12), total, product, aligned,
        _F(1) / norm, by_total / norm, by_product / norm,
    )  # fmt: skip


@leaf
def _tensor(values: np.ndarray, first: int, share: float) -> Tensor:
    diso, shape = np.exp(values[first + LOG_DISO]), values[first + DDELTA]
    r2, r1 = np.exp(values[first + LOG_R2]), np.exp(values[first + LOG_R1])
    radial, excess = diso * (1 - shape), 3 * diso * shape
    inefficiency = _F(values[INEFFICIENCY])
    return Tensor(_F(share), _F(diso), _F(radial), _F(excess), _F(r2), _F(r1), inefficiency)


@leaf
def _project(tile: np.ndarray, row: int, block: np.ndarray, u: np.ndarray, v: np.ndarray) -> None:
    """uᵀB v."""
    xx, yy, zz = _F(u[0] * v[0]), _F(u[1] * v[1]), _F(u[2] * v[2])
    xy, xz = _F(u[0] * v[1] + u[1] * v[0]), _F(u[0] * v[2] + u[2] * v[0])
    yz = _F(u[1] * v[2] + u[2] * v[1])
    for i in range(BLOCK):
        diagonal = xx * block[XX + i] + yy * block[YY + i] + zz * block[ZZ + i]
        tile[row + i] = diagonal + xy * block[XY + i] + xz * block[XZ + i] + yz * block[YZ + i]


@leaf
def _cofactors(tile: np.ndarray, i: int) -> tuple[_F, _F, _F, _F, _F]:
    """Those of the b-tensor in the constituent's frame: 11, 22, 12, 13 and 23."""
    b11, b22, b33 = tile[B11 + i], tile[B22 + i], tile[B33 + i]
    b12, b13, b23 = tile[B12 + i], tile[B13 + i], tile[B23 + i]
    c11, c22, c12 = b22 * b33 - b23 * b23, b11 * b33 - b13 * b13, b13 * b23 - b12 * b33
    return c11, c22, c12, b12 * b23 - b13 * b22, b12 * b13 - b11 * b23


@leaf
def _orient(tile: np.ndarray, block: np.ndarray, frame: np.ndarray, bingham: Bingham) -> None:
    _project(tile, B11, block, frame[0], frame[0])
    _project(tile, B22, block, frame[1], frame[1])
    _project(tile, B33, block, frame[2], frame[2])
    _project(tile, B12, block, frame[0], frame[1])
    _project(tile, B13, block, frame[0], frame[2])
    _project(tile, B23, block, frame[1], frame[2])
    for i in range(BLOCK):
        c11, c22, c12, _, _ = _cofactors(tile, i)
        across = (
            bingham.v22 * tile[B11 + i]
            + bingham.v11 * tile[B22 + i]
            - _F(2) * bingham.v12 * tile[B12 + i]
        )
        tile[ALONG + i] = bingham.aligned * tile[B33 + i]
        tile[LINEAR + i] = bingham.total * block[TRACE + i] - across
        tile[SQUARE + i] = bingham.v22 * c11 + bingham.v11 * c22 - _F(2) * bingham.v12 * c12


@leaf
def _transform(tile: np.ndarray, block: np.ndarray, bingham: Bingham, excess: _F) -> None:
    first = bingham.product * excess
    second, third = first * excess, first * excess * excess
    for i in range(BLOCK):
        directed = excess * (tile[ALONG + i] + excess * tile[SQUARE + i])
        tile[C0 + i] = directed + third * block[VOLUME + i]
        tile[C1 + i] = bingham.aligned + excess * tile[LINEAR + i] + second * block[MINORS + i]
        tile[C2 + i] = bingham.total + first * block[TRACE + i]
        tile[G + i] = tile[G0 + i] = tile[G1 + i] = tile[G2 + i] = tile[G3 + i] = 0
    for node in range(len(_WEIGHTS)):
        for i in range(BLOCK):
            terms = _node_terms(node, tile[C0 + i], tile[C1 + i], tile[C2 + i], bingham.product)
            tile[G + i] += terms[0]
            tile[G0 + i] += terms[1]
            tile[G1 + i] += terms[2]
            tile[G2 + i] += terms[3]
            tile[G3 + i] += terms[4]


@leaf
def _sharp_transform(tile: np.ndarray, bingham: Bingham, excess: _F) -> None:
    """Without a spread, or for a tensor that stays isotropic, it is just an exponential."""
    rate, norm = _F(-LOG2_E) * excess, _F(1) / bingham.inverse_norm
    for i in range(BLOCK):
        tile[G + i] = norm * exp2(min(rate * tile[ALONG + i], _F(20)))
        tile[G0 + i] = -tile[G + i]
        tile[G1 + i] = tile[G2 + i] = tile[G3 + i] = 0


@leaf
def _decay(
    tile: np.ndarray, block: np.ndarray, bingham: Bingham, tensor: Tensor, recovers: bool
) -> None:
    radial, scale = _F(-LOG2_E) * tensor.radial, tensor.share * bingham.inverse_norm
    for i in range(BLOCK):
        exponent = radial * block[TRACE + i] + tensor.r2 * block[ECHO + i]
        tile[DECAY + i] = scale * exp2(min(exponent, _F(20)))
    if recovers:
        _recover(tile, block, tensor.r1, tensor.inefficiency)


@leaf
def _recover(tile: np.ndarray, block: np.ndarray, r1: _F, inefficiency: _F) -> None:
    """Multiply the decay by M of ``relaxation``, and differentiate it for log R1 and 1 - ε."""
    for i in range(BLOCK):
        ti, since, tr = r1 * block[TI + i], r1 * block[SINCE_ECHO + i], r1 * block[TR + i]
        inverts, waited, rest = _F(-0.5) * block[INVERTED + i], exp2(ti), exp2(tr)
        size = _F(1) - inverts * inefficiency  # of η
        inverted = -inverts * (_F(1) + size) * waited
        refocused, rested = block[REFOCUSED + i] * exp2(since), block[RESTED + i] * rest
        kept = block[KEPT + i] * rest
        inverse = _F(1) / (_F(1) + size * kept)
        steady = (_F(1) + inverted + size * (refocused + rested)) * inverse
        rested -= steady * kept
        decay = tile[DECAY + i] * inverse
        by_rate = inverted * ti + size * (refocused * since + rested * tr)
        tile[RECOVERY + i] = decay * _F(1 / LOG2_E) * by_rate
        tile[BY_INEFFICIENCY + i] = decay * inverts * (waited - refocused - rested)
        tile[DECAY + i] *= steady


@leaf
def _add_tensor(
    tile: np.ndarray, block: np.ndarray, bingham: Bingham, tensor: Tensor, logit: _F
) -> None:
    """Add to the rows that both tensors share, and write its own in the inner one's place.

    ``logit`` is the derivative of the logarithm of its share.
    """
    excess = tensor.excess
    for i in range(BLOCK):
        decay, b = tile[DECAY + i], block[TRACE + i]
        signal, by_c0 = decay * tile[G + i], decay * tile[G0 + i]
        by_c1, by_c2 = decay * tile[G1 + i], decay * tile[G2 + i]
        first, second, third = by_c2 * b, by_c1 * block[MINORS + i], by_c0 * block[VOLUME + i]
        tile[AMPLITUDE * BLOCK + i] += signal
        tile[LOGIT * BLOCK + i] += logit * signal
        tile[BY_ALONG + i] += by_c0 * excess
        tile[BY_LINEAR + i] += by_c1 * excess
        tile[BY_SQUARE + i] += by_c0 * excess * excess
        tile[BY_TOTAL + i] += by_c2 - signal * bingham.norm_by_total
        by_c3 = decay * tile[G3 + i] - signal * bingham.norm_by_product
        tile[BY_PRODUCT + i] += by_c3 + excess * (first + excess * (second + excess * third))
        by_excess = by_c0 * (tile[ALONG + i] + _F(2) * excess * tile[SQUARE + i])
        by_excess += by_c1 * tile[LINEAR + i]
        by_excess += bingham.product * (first + excess * (_F(2) * second + _F(3) * excess * third))
        tile[(INNER + LOG_DISO) * BLOCK + i] = excess * by_excess - tensor.radial * b * signal
        tile[(INNER + DDELTA) * BLOCK + i] = tensor.diso * (_F(3) * by_excess + b * signal)
        tile[(INNER + LOG_R2) * BLOCK + i] = _F(1 / LOG2_E) * tensor.r2 * block[ECHO + i] * signal
        tile[(INNER + LOG_R1) * BLOCK + i] = tile[RECOVERY + i] * tile[G + i]
        tile[INEFFICIENCY * BLOCK + i] += tile[BY_INEFFICIENCY + i] * tile[G + i]


@leaf
def _shape_derivatives(
    tile: np.ndarray, block: np.ndarray, bingham: Bingham, values: np.ndarray
) -> None:
    """The derivatives for the tilts and for the spread."""
    p, q = _F(values[ANISOTROPY_1]), _F(values[ANISOTROPY_2])
    even = _F(1) / np.sqrt(_F(1) + p * p + q * q)
    spread = bingham.total / _F(2)
    for i in range(BLOCK):
        c11, c22, c12, c13, c23 = _cofactors(tile, i)
        linear, square = tile[BY_LINEAR + i], tile[BY_SQUARE + i]
        # The derivative for the adjugate of V, as a matrix.
        m11, m22 = square * c11 - linear * tile[B11 + i], square * c22 - linear * tile[B22 + i]
        m12, m13 = square * c12 - linear * tile[B12 + i], square * c13 - linear * tile[B13 + i]
        m23, along = square * c23 - linear * tile[B23 + i], tile[BY_ALONG + i]
        tile[TILT_1 * BLOCK + i] = _F(2) * (
            along * tile[B13 + i] - bingham.v22 * m13 + bingham.v12 * m23
        )
        tile[TILT_2 * BLOCK + i] = _F(2) * (
            along * tile[B23 + i] - bingham.v11 * m23 + bingham.v12 * m13
        )
        by_product = _F(2) * bingham.product * tile[BY_PRODUCT + i]
        by_scale = bingham.total * (tile[BY_TOTAL + i] + linear * block[TRACE + i]) + by_product
        tile[LOG_SPREAD * BLOCK + i] = (
            by_scale + bingham.v22 * m11 + bingham.v11 * m22 - _F(2) * bingham.v12 * m12
        )
        by_p, by_q = spread * even * (m22 - m11), _F(-2) * spread * even * m12
        through_even = even * even * (p * by_p + q * by_q + by_product)
        tile[ANISOTROPY_1 * BLOCK + i] = by_p - p * through_even
        tile[ANISOTROPY_2 * BLOCK + i] = by_q - q * through_even


@leaf
def add_constituent(
    signal: np.ndarray,
    jacobian: np.ndarray,
    blocks: Blocks,
    values: np.ndarray,
    frame: np.ndarray,
    kind: int,
    tensors: int,
    rows: np.ndarray,
) -> None:
    """Add a constituent's signal, and write the derivative for each value that has a row."""
    tile, bingham, amplitude = blocks.tile, _bingham(values, kind), _F(values[AMPLITUDE])
    share = 1 / (1 + np.exp(-values[LOGIT])) if tensors == 2 else 1.0
    inner, outer = _tensor(values, INNER, share), _tensor(values, OUTER, 1 - share)
    for i in range(3 * BLOCK):
        tile[ALONG + i] = (
            0  # and LINEAR and SQUARE, which stay so for a constituent without an axis
        )
    for number in range(len(blocks.rows)):
        block, start = blocks.rows[number], number * BLOCK
        if kind in (SHARP, BINGHAM):
            _orient(tile, block, frame, bingham)
        for i in range(BLOCK):
            tile[AMPLITUDE * BLOCK + i] = tile[LOGIT * BLOCK + i] = tile[BY_ALONG + i] = 0
            tile[BY_LINEAR + i] = tile[BY_SQUARE + i] = tile[BY_TOTAL + i] = 0
            tile[BY_PRODUCT + i] = tile[INEFFICIENCY * BLOCK + i] = 0
        for left in range(tensors, 0, -1):
            tensor, first = (outer, OUTER) if left == 2 else (inner, INNER)
            if kind == SHARP or (tensor.excess == 0 and rows[first + DDELTA] < 0):
                _sharp_transform(tile, bingham, tensor.excess)
            else:
                _transform(tile, block, bingham, tensor.excess)
            _decay(tile, block, bingham, tensor, blocks.recovers)
            _add_tensor(tile, block, bingham, tensor, -inner.share if left == 2 else outer.share)
            if left == 2:
                for i in range(4 * BLOCK):
                    tile[OUTER * BLOCK + i] = tile[INNER * BLOCK + i]
        if rows[TILT_1] >= 0:
            _shape_derivatives(tile, block, bingham, values)
        for i in range(0, BLOCK, LINE32):
            own = amplitude * load(tile, AMPLITUDE * BLOCK + i)
            store(signal, start + i, load(signal, start + i) + own)
        for value in range(N_VALUES):
            if rows[value] >= 0:
                factor = _F(1) if value == AMPLITUDE else amplitude
                for i in range(0, BLOCK, LINE32):
                    derivative = factor * load(tile, value * BLOCK + i)
                    store(jacobian, (rows[value], start + i), derivative)
