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
    BALL,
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
    RISE,
    SHARP,
    TILT_1,
    TILT_2,
    WIDTH,
)
from bids_mcdpc.method.tissue.signal import NODES, WEIGHTS, shortest_echo
from bids_mcdpc.numerics.simd import LINE32, LOG2_E, aligned_zeros, exp2, load, store
from bids_mcdpc.physics.kernel import ROW_BLOCK as BLOCK
from bids_mcdpc.physics.kernel import SCALE, TE
from bids_mcdpc.physics.protocol import Protocol
from bids_mcdpc.physics.spectra import WIDTHS, around_cells, cylinder_rises, passed

_F = np.float32
_POWERS = np.array([[(s**k).real, (s**k).imag] for s in NODES for k in range(4)], _F).reshape(3, 8)
_WEIGHTS = np.array([WEIGHTS.real, WEIGHTS.imag], _F).T.copy()

# Rows of a block of the protocol: the b-tensor, its invariants, and the times as in a design.
# The terms of the steady state are those of a perfect inversion.
_PROTOCOL_ROWS = 17
XX, YY, ZZ, XY, XZ, YZ, TRACE, MINORS, VOLUME, ECHO = range(0, 10 * BLOCK, BLOCK)
TI, SINCE_ECHO, TR, INVERTED, REFOCUSED, RESTED, KEPT = range(10 * BLOCK, 17 * BLOCK, BLOCK)
# Where diffusion depends on frequency, tables of Σ b(ω) Λ(ω) follow, each of six tensor terms: for
# the G of ``around_cells``, and then for each cylinder of ``WIDTHS``.
_AROUND, _TABLE = _PROTOCOL_ROWS * BLOCK, 6 * BLOCK
_HELD = _AROUND + _TABLE
# Rows of the tile. First the derivative for each value, then the b-tensor in the constituent's
# frame.
B11, B22, B33, B12, B13, B23 = range(N_VALUES * BLOCK, (N_VALUES + 6) * BLOCK, BLOCK)
# The cubic's terms that depend on direction; its coefficients; its transform, and the derivative
# of that for each coefficient; the decay that does not depend on direction, and its derivatives.
ALONG, LINEAR, SQUARE, C0, C1, C2, G, G0, G1, G2, G3, DECAY, BY_INEFFICIENCY, RECOVERY = range(
    B23 + BLOCK, B23 + 15 * BLOCK, BLOCK
)
# The signal's derivatives for those terms, and for the trace and the determinant of the spread.
BY_ALONG, BY_LINEAR, BY_SQUARE, BY_TOTAL, BY_PRODUCT, _OF_OUTER = range(
    RECOVERY + BLOCK, RECOVERY + 7 * BLOCK, BLOCK
)
_SHAPE_ROWS = (N_VALUES - LOG_SPREAD) * BLOCK
_END = _OF_OUTER + _SHAPE_ROWS  # after the outer tensor's own derivatives for spread and tilts


class Blocks(NamedTuple):
    """A protocol in blocks of volumes, with a tile to work in."""

    rows: np.ndarray  # (blocks, rows × BLOCK)
    recovers: bool  # whether R1 is fitted
    tile: np.ndarray
    seen: np.ndarray  # a block as one tensor sees it, and two tables for its derivatives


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
    plain = Protocol(acquisition, dimensions._replace(frequency=False), protocol.pulses)
    design, n, b = plain.with_pulses(efficiency=1).design, len(acquisition), acquisition.btensors
    rows = np.zeros((_PROTOCOL_ROWS, -(-n // BLOCK) * BLOCK))
    rows[:6, :n] = b[:, [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]].T
    minors = (acquisition.b**2 - np.sum(b * b, axis=(1, 2))) / 2
    rows[6:9, :n] = acquisition.b, minors, np.linalg.det(b)
    rows[9:, :n] = design[TE:SCALE, :n]
    rows[9, :n] += LOG2_E * shortest_echo(acquisition, dimensions)
    if dimensions.frequency and acquisition.spectra is not None:
        tables = passed(acquisition.spectra, np.vstack([around_cells(), cylinder_rises()]))
        rows = np.vstack([rows, np.pad(tables.reshape(-1, n), ((0, 0), (0, -n % BLOCK)))])
    blocks = aligned_zeros((rows.shape[1] // BLOCK, len(rows) * BLOCK))
    blocks[:] = rows.reshape(len(rows), -1, BLOCK).swapaxes(0, 1).reshape(blocks.shape)
    return Blocks(blocks, dimensions.r1, aligned_zeros((_END,)), aligned_zeros((_HELD + _TABLE,)))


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


# --- Diffusion that depends on frequency.
#
# With G and H the tables of ``around_cells`` and of a tensor's Λ, the exponent Σ b(ω) : D(ω) is
#
#     B' : D + D∥ tr H,        B' = B + RISE G - H
#
# So each tensor has the signal of a plain one, under a b-tensor B' of its own and times a factor.
# Round cells need no factor, and have B' = B - RISE (B - H).

_Terms = tuple[_F, _F, _F, _F, _F, _F]  # of a symmetric tensor: xx, yy, zz, xy, xz, yz


@leaf
def _terms(rows: np.ndarray, i: int) -> _Terms:
    return rows[XX + i], rows[YY + i], rows[ZZ + i], rows[XY + i], rows[XZ + i], rows[YZ + i]


@leaf
def _dot(a: _Terms, b: _Terms) -> _F:
    diagonal = a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
    return diagonal + _F(2) * (a[3] * b[3] + a[4] * b[4] + a[5] * b[5])


@leaf
def _cross(a: _Terms, b: _Terms) -> _Terms:
    """The derivative of the cofactors of a along b. For a = b, that is twice the cofactors."""
    return (
        a[1] * b[2] + a[2] * b[1] - _F(2) * a[5] * b[5],
        a[0] * b[2] + a[2] * b[0] - _F(2) * a[4] * b[4],
        a[0] * b[1] + a[1] * b[0] - _F(2) * a[3] * b[3],
        a[4] * b[5] + a[5] * b[4] - a[3] * b[2] - a[2] * b[3],
        a[3] * b[5] + a[5] * b[3] - a[4] * b[1] - a[1] * b[4],
        a[3] * b[4] + a[4] * b[3] - a[5] * b[0] - a[0] * b[5],
    )


@leaf
def _mixed(p: _F, a: _Terms, q: _F, b: _Terms, r: _F) -> _Terms:
    """p a + q b + r I."""
    return (
        p * a[0] + q * b[0] + r, p * a[1] + q * b[1] + r, p * a[2] + q * b[2] + r,
        p * a[3] + q * b[3], p * a[4] + q * b[4], p * a[5] + q * b[5],
    )  # fmt: skip


@leaf
def _outer(u: np.ndarray, v: np.ndarray) -> _Terms:
    """(u vᵀ + v uᵀ) / 2."""
    xy, xz, yz = u[0] * v[1] + u[1] * v[0], u[0] * v[2] + u[2] * v[0], u[1] * v[2] + u[2] * v[1]
    return _F(u[0] * v[0]), _F(u[1] * v[1]), _F(u[2] * v[2]), _F(xy / 2), _F(xz / 2), _F(yz / 2)


@leaf
def _see(seen: np.ndarray, block: np.ndarray, values: np.ndarray, first: int, cells: bool) -> None:
    """Write the block with B' in the place of B, and after it dH / dWIDTH and B - H."""
    width, rise, node = values[first + WIDTH], _F(values[first + RISE]), 0
    while node < len(WIDTHS) - 2 and WIDTHS[node + 1] < abs(width):
        node += 1
    lower, step = _AROUND + (1 + node) * _TABLE, WIDTHS[node + 1] - WIDTHS[node]
    upper, sign = lower + _TABLE, _F(np.sign(width))
    inverse, beyond = _F(1 / step), _F(width - sign * WIDTHS[node])
    of_b, of_g, of_h = (_F(1) - rise, _F(0), rise) if cells else (_F(1), rise, _F(-1))
    for i in range(0, _TABLE, LINE32):
        slope = inverse * (load(block, upper + i) - load(block, lower + i))
        walls = sign * load(block, lower + i) + beyond * slope
        store(seen, i, of_b * load(block, i) + of_g * load(block, _AROUND + i) + of_h * walls)
        store(seen, _AROUND + i, slope)
        store(seen, _HELD + i, load(block, i) - walls)
    for i in range(ECHO, _AROUND, LINE32):
        store(seen, i, load(block, i))
    for i in range(BLOCK):
        b = _terms(seen, i)
        twice = _cross(b, b)
        seen[TRACE + i], seen[VOLUME + i] = b[0] + b[1] + b[2], _dot(twice, b) / _F(6)
        seen[MINORS + i] = (twice[0] + twice[1] + twice[2]) / _F(2)


@leaf
def _passed_across(block: np.ndarray, seen: np.ndarray, rise: _F, i: int) -> _F:
    """tr H."""
    g = _terms(block, _AROUND + i)
    return block[TRACE + i] + rise * (g[0] + g[1] + g[2]) - seen[TRACE + i]


@leaf
def _decay_across(
    tile: np.ndarray, block: np.ndarray, seen: np.ndarray, tensor: Tensor, rise: _F
) -> None:
    """Multiply the decay and its derivatives by exp(-D∥ tr H)."""
    rate = _F(-LOG2_E) * (tensor.radial + tensor.excess)
    for i in range(BLOCK):
        factor = exp2(min(rate * _passed_across(block, seen, rise, i), _F(20)))
        tile[DECAY + i] *= factor
        tile[RECOVERY + i] *= factor
        tile[BY_INEFFICIENCY + i] *= factor


@leaf
def _frequency_derivatives(
    tile: np.ndarray, block: np.ndarray, seen: np.ndarray, frame: np.ndarray, bingham: Bingham,
    tensor: Tensor, rise: _F,
) -> None:  # fmt: skip
    """Those for WIDTH and RISE, by the transform's gradient in B'; and the factor's own.

    With n the axis and W the adjugate of the spread, ALONG is n nᵀ : B', LINEAR is
    (tr V I - W) : B', and SQUARE is W : cof B'.
    """
    excess, product, zero = tensor.excess, bingham.product, _F(0)
    w = _mixed(
        bingham.v22, _outer(frame[0], frame[0]), bingham.v11, _outer(frame[1], frame[1]), zero
    )
    w = _mixed(_F(1), w, _F(-2) * bingham.v12, _outer(frame[0], frame[1]), zero)
    axis = _outer(frame[2], frame[2])
    for i in range(BLOCK):
        b, g0, g1, decay = _terms(seen, i), tile[G0 + i], tile[G1 + i], tile[DECAY + i]
        curved = _cross(_mixed(g0, w, g0 * product * excess / _F(2), b, g1 * product), b)
        straight = _mixed(
            g0 * bingham.aligned, axis, -g1, w, g1 * bingham.total + tile[G2 + i] * product
        )
        gradient = _mixed(decay * excess * excess, curved, decay * excess, straight, zero)
        signal, g, h = decay * tile[G + i], _terms(block, _AROUND + i), _terms(seen, _AROUND + i)
        by_width = _dot(gradient, h) + excess * signal * (h[0] + h[1] + h[2])
        by_rise = _dot(gradient, g) - tensor.radial * signal * (g[0] + g[1] + g[2])
        tile[(INNER + WIDTH) * BLOCK + i], tile[(INNER + RISE) * BLOCK + i] = -by_width, by_rise
        by_axial = -signal * _passed_across(block, seen, rise, i)
        tile[(INNER + LOG_DISO) * BLOCK + i] += (tensor.radial + excess) * by_axial
        tile[(INNER + DDELTA) * BLOCK + i] += _F(2) * tensor.diso * by_axial


@leaf
def _cell_derivatives(tile: np.ndarray, seen: np.ndarray, tensor: Tensor, rise: _F) -> None:
    """Those for WIDTH and RISE."""
    for i in range(BLOCK):
        h, rate = _terms(seen, _AROUND + i), tensor.diso * tile[DECAY + i] * tile[G + i]
        tile[(INNER + WIDTH) * BLOCK + i] = -rate * rise * (h[0] + h[1] + h[2])
        held = _terms(seen, _HELD + i)
        tile[(INNER + RISE) * BLOCK + i] = rate * (held[0] + held[1] + held[2])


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
    spectral = blocks.rows.shape[1] > _AROUND and kind != BALL
    for i in range(3 * BLOCK):  # ALONG, LINEAR and SQUARE stay so without an axis
        tile[ALONG + i] = 0
    for number in range(len(blocks.rows)):
        block, start = blocks.rows[number], number * BLOCK
        seen = blocks.seen if spectral else block
        for i in range(BLOCK):
            tile[AMPLITUDE * BLOCK + i] = tile[LOGIT * BLOCK + i] = 0
            tile[INEFFICIENCY * BLOCK + i] = 0
        for left in range(tensors, 0, -1):
            tensor, first = (outer, OUTER) if left == 2 else (inner, INNER)
            rise, cells = _F(values[first + RISE]), kind == POWDER and left == 2
            if spectral:
                _see(seen, block, values, first, cells)
            if spectral or left == tensors:  # plain tensors share their b-tensor
                if kind in (SHARP, BINGHAM):
                    _orient(tile, seen, frame, bingham)
                for i in range(BY_ALONG, _OF_OUTER):
                    tile[i] = 0
            if kind == SHARP or (tensor.excess == 0 and rows[first + DDELTA] < 0):
                _sharp_transform(tile, bingham, tensor.excess)
            else:
                _transform(tile, seen, bingham, tensor.excess)
            _decay(tile, seen, bingham, tensor, blocks.recovers)
            if spectral and not cells:
                _decay_across(tile, block, seen, tensor, rise)
            _add_tensor(tile, seen, bingham, tensor, -inner.share if left == 2 else outer.share)
            if spectral and cells:
                _cell_derivatives(tile, seen, tensor, rise)
            elif spectral:
                _frequency_derivatives(tile, block, seen, frame, bingham, tensor, rise)
            if rows[TILT_1] >= 0 and (spectral or left == 1):
                _shape_derivatives(tile, seen, bingham, values)
            if left == 2:
                for i in range((OUTER - INNER) * BLOCK):
                    tile[OUTER * BLOCK + i] = tile[INNER * BLOCK + i]
            if spectral and left == 2:
                for i in range(_SHAPE_ROWS):
                    tile[_OF_OUTER + i] = tile[LOG_SPREAD * BLOCK + i]
        if spectral and tensors == 2 and rows[TILT_1] >= 0:
            for i in range(_SHAPE_ROWS):
                tile[LOG_SPREAD * BLOCK + i] += tile[_OF_OUTER + i]
        for i in range(0, BLOCK, LINE32):
            own = amplitude * load(tile, AMPLITUDE * BLOCK + i)
            store(signal, start + i, load(signal, start + i) + own)
        for value in range(N_VALUES):
            if rows[value] >= 0:
                factor = _F(1) if value == AMPLITUDE else amplitude
                for i in range(0, BLOCK, LINE32):
                    derivative = factor * load(tile, value * BLOCK + i)
                    store(jacobian, (rows[value], start + i), derivative)
