"""The fused pass as a Triton kernel. A program takes some rows against one stretch of columns.

Programs write partial sums of their own, with no atomics, so results are the same on every run.
"""

# Triton reads annotations as its own types, so only its constants have them.
# ruff: noqa: ANN001, ANN201
# mypy: ignore-errors

import triton
import triton.language as tl

EXPONENTIAL, RECTIFIED, LARGEST = (tl.constexpr(rule) for rule in range(3))
PRODUCT, CITYBLOCK, EUCLIDEAN = (tl.constexpr(form) for form in range(3))
FLOOR, CEILING = tl.constexpr(-89.0), tl.constexpr(99.5)  # As in the native kernel.
MOST_SQUARABLE = tl.constexpr(1e15)


@triton.jit
def clamped(t, low, high):
    """Unlike `tl.clamp`, this keeps a NaN under the interpreter too."""
    return tl.where(t < low, low, tl.where(t > high, high, t))


@triton.jit
def fused_pass(
    left,
    right,
    row_terms,
    column_terms,
    a,
    b,
    values,
    row_rates,
    column_rates,
    row_keys,
    column_keys,
    row_sums,  # (stretches, n, 4): of b H, b H t, b H^2 and b [H > 0]; or the largest t.
    column_sums,  # (row tiles, m)
    moments,  # (stretches, n, k)
    listed_columns,  # (stretches, n, room)
    listed_densities,
    n,
    m,
    k,
    room,
    stretch,
    unit,
    DIM: tl.constexpr,
    FORM: tl.constexpr,
    RULE: tl.constexpr,
    COLUMNS: tl.constexpr,
    DETAILS: tl.constexpr,
    LISTING: tl.constexpr,
    VALUES: tl.constexpr,  # k, rounded up to a size that `tl.dot` takes; 0 for none.
    TILE: tl.constexpr,
    DEPTH: tl.constexpr,
):
    row_tile, part = tl.program_id(0).to(tl.int64), tl.program_id(1).to(tl.int64)
    i = row_tile * TILE + tl.arange(0, TILE)
    real_rows, place = i < n, part * n + i
    terms = tl.load(row_terms + i, real_rows, 0.0)
    mass, slack = tl.zeros([TILE], tl.float32), tl.zeros([TILE], tl.float32)
    square, support = tl.zeros([TILE], tl.float32), tl.zeros([TILE], tl.float32)
    listed = tl.zeros([TILE], tl.int32)
    if RULE == LARGEST:
        mass = tl.full([TILE], float("-inf"), tl.float32)
    if VALUES:
        outputs = tl.arange(0, VALUES)
        weighted = tl.zeros([TILE, VALUES], tl.float32)

    first, last = part * stretch, tl.minimum((part + 1) * stretch, m)
    while first < last:
        j = first + tl.arange(0, TILE)
        first += TILE
        real_columns = j < last
        t = terms[:, None] + tl.load(column_terms + j, real_columns, float("-inf"))[None, :]
        if FORM == PRODUCT:
            for start in range(0, DIM, DEPTH):
                c = start + tl.arange(0, DEPTH)
                x = tl.load(left + i[:, None] * DIM + c, real_rows[:, None] & (c < DIM), 0.0)
                y = tl.load(right + j * DIM + c[:, None], real_columns & (c < DIM)[:, None], 0.0)
                # TF32 would put errors of several epsilon into the exponent.
                t = tl.dot(x, y, t, input_precision="ieee")
        else:
            distances = tl.zeros([TILE, TILE], tl.float32)
            for axis in range(0, DIM):
                own = tl.load(left + i * DIM + axis, real_rows, 0.0)
                gaps = own[:, None] - tl.load(right + j * DIM + axis, real_columns, 0.0)[None, :]
                distances += tl.abs(gaps) if FORM == CITYBLOCK else gaps * gaps
            t -= distances if FORM == CITYBLOCK else tl.sqrt_rn(distances)
        if RULE == LARGEST:
            mass = tl.maximum(mass, tl.max(t, 1))
        else:
            if RULE == EXPONENTIAL:
                t = clamped(t * unit, FLOOR, CEILING)
                h = tl.exp2(t)
            else:
                t = clamped(t, 0.0, MOST_SQUARABLE)
                h = t
            weights = tl.load(b + j, real_columns, 0.0)[None, :]
            masses = h * weights
            mass += tl.sum(masses, 1)
            if COLUMNS:
                shares = h * tl.load(a + i, real_rows, 0.0)[:, None]
                tl.store(column_sums + row_tile * m + j, tl.sum(shares, 0), real_columns)
            if DETAILS:
                bounded = tl.minimum(h, MOST_SQUARABLE)
                slack += tl.sum(masses * t, 1)
                square += tl.sum(bounded * weights * bounded, 1)
                support += tl.sum(tl.where(h > 0, weights, 0.0), 1)
            if VALUES:
                known = real_columns[:, None] & (outputs < k)
                partners = tl.load(values + j[:, None] * k + outputs, known, 0.0)
                weighted = tl.dot(masses, partners, weighted, input_precision="ieee")
            if LISTING:
                keys = tl.load(row_keys + i, real_rows, 1)[:, None]
                random = keys * tl.load(column_keys + j, real_columns, 1)[None, :] & 0x7FFFFFFF
                rates = tl.load(row_rates + i, real_rows, 0.0)[:, None]
                chances = h * (rates + tl.load(column_rates + j, real_columns, 0.0)[None, :])
                chosen = chances * 2147483648.0 > random.to(tl.float32)
                chosen &= real_rows[:, None] & real_columns[None, :]
                slots = listed[:, None] + tl.cumsum(chosen.to(tl.int32), 1) - 1
                listed += tl.sum(chosen.to(tl.int32), 1)
                chosen &= slots < room
                tl.store(listed_columns + place[:, None] * room + slots, j[None, :], chosen)
                tl.store(listed_densities + place[:, None] * room + slots, h, chosen)

    tl.store(row_sums + 4 * place, mass, real_rows)
    if DETAILS:
        tl.store(row_sums + 4 * place + 1, slack, real_rows)
        tl.store(row_sums + 4 * place + 2, square, real_rows)
        tl.store(row_sums + 4 * place + 3, support, real_rows)
    if VALUES:
        known = real_rows[:, None] & (outputs < k)
        tl.store(moments + place[:, None] * k + outputs, weighted, known)
