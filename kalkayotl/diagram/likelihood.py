"""The density of a group's stars in the colour–magnitude diagram, compiled.

The isochrone's colours are first moved by the models' error, a smooth offset. Each short piece of
it, of its sequences of binaries and of its blue stragglers is then a blob: a biweight in magnitude,
times a Student t in colour whose centre follows the magnitude. A blob's covariance holds its own
length, uneven dust along the reddening vector, a spread in age, and the stars' errors.
"""

import math

import numpy as np

from .._compiled import Record, clip, exp, inline, kernel, larger, log, routine, smaller
from .._typing import Floats, Integers
from ..gaia.photometry import COLOUR_RANGE, LAWS, TOP_OF_DIAGRAM
from ..isochrones.mass_function import number_below
from ..isochrones.stages import (
    FIRST_GIANT,
    GIANTNESS,
    MAGNITUDES,
    MASS,
    MASS_RATIOS,
    NUMBER,
    RATIO_SHARES,
    STAGE,
    TURN_OFF,
)
from .stars import ROW, Points

#: The parameters: the models' log age, [M/H], A₀ and distance modulus; the spread of A₀ between
#: stars and the scatter in colour, in mag; and the spread in log age.
AGE, METALLICITY, EXTINCTION, MODULUS, DUST, SCATTER, SPREAD = range(7)
#: The share of blue stragglers, and how far they lie from their blue edge towards the turn-off;
#: and the shares of binaries and of strays.
STRAGGLERS, STRAGGLER_DEPTH, BINARIES, STRAYS = range(7, 11)
#: Then come the offsets in colour, in mag: the giants' own, and one at each intrinsic colour.
GIANT_OFFSET, OFFSETS = 11, 12
KNOTS, _PER_KNOT = np.arange(-0.4, 4.1, 0.2), 5.0

#: The kinds of star: single dwarfs, the binaries by their mass ratio, and these.
EVOLVED, STRAGGLER = len(MASS_RATIOS), len(MASS_RATIOS) + 1
#: A curve is a staged isochrone as it is seen, and then the track of its stragglers. After the
#: staged values, each point has the changes of G and colour with A₀, and with the spread in age;
#: and its scatter in colour.
N_STAGED, _N_STRAGGLING, N_VALUES = len(STAGE), 9, MAGNITUDES + 2 * len(MASS_RATIOS)
_BY_DUST, _BY_AGE, _WIDTH = N_VALUES, N_VALUES + 2, N_VALUES + 4
_N_POINTS = N_STAGED + _N_STRAGGLING
CURVE_SHAPE = _WIDTH + 1, _N_POINTS
_GIANTNESS = np.pad(GIANTNESS, (0, _N_STRAGGLING))
#: Stragglers lie from 1 mag below the end of the main sequence to 2.5 above it, in these shares.
_STRAGGLING = np.array([0.13, 0.19, 0.19, 0.16, 0.13, 0.1, 0.06, 0.04, 0.0])
#: Their blue edge is the main sequence of an isochrone that is this many dex younger.
_REJUVENATED = 1.5
_NEAR_TURN_OFF = float(number_below(1.0) - number_below(0.75))

#: A blob for each piece of the curve, and for each kind of binary one for each piece below the
#: giants, since a dwarf adds little to a giant's light.
_KIND, _PIECE = np.array(
    [
        (kind, n)
        for kind in range(len(MASS_RATIOS))
        for n in range(FIRST_GIANT if kind else _N_POINTS - 1)
    ]
).T.copy()
_N_BLOBS = len(_KIND)
#: In mag, the scatter in magnitude of dwarfs and of giants.
_G_SCATTER = np.where(np.arange(_N_POINTS) >= FIRST_GIANT, 0.12, 0.05)
#: The arrays have fixed places in one record, so the loops along them vectorise. A blob has its
#: number of stars, its centre, the steps in magnitude and colour along it, their variances and
#: covariance, its half-width in magnitude, the slope of colour on magnitude, the variance about
#: that, the factors in its density, and the share of it that is bluer than every listed star.
_OF_BLOBS = "count g_mag bp_rp d_g d_colour in_g in_colour both half slope variance height scale"
_WORK = np.dtype(
    [
        ("curve", float, CURVE_SHAPE),
        ("laws", float, (2, 2, 4)),
        *((name, float, _N_BLOBS) for name in [*_OF_BLOBS.split(), "precision", "bluer"]),
    ]
)
#: The scatter in colour grows by this share for each mag of intrinsic colour beyond _COOL, where
#: stars are spotted and the bands steep.
_COOL_SCATTER, _COOL = 1.5, 1.0
#: The share of stars that are listed varies as exp(tilt·G - loss·exp((G - limit) / _ROLL_OFF)).
#: Tilt and loss have normal priors of these widths, and take their best values.
_ROLL_OFF, _TILT_WIDTH, _LOSS_WIDTH = 0.7, 0.15, 3.0
#: The chance that a list has lost its brightest stars, to a limit anywhere within this many mag.
_CUT_CHANCE, _CUT_RANGE = 0.3, 10.0
#: The chance, for each mag of colour, that a list has lost the stars that are bluer than that.
_BLUE_CUTS = 0.05
#: The most numbers that a processor takes in one instruction.
_VECTOR = 8
#: Of the biweight and of the t with five degrees of freedom, together.
_NORMALISATION = 15 / 16 * 8 / (3 * math.pi * math.sqrt(5))


@inline
def _locate(nodes: Floats, value: float) -> tuple[int, int, float]:
    low = 0
    while low + 2 < len(nodes) and nodes[low + 1] <= value:
        low += 1
    high = min(low + 1, len(nodes) - 1)
    return low, high, clip((value - nodes[low]) / larger(nodes[high] - nodes[low], 1e-9), 0.0, 1.0)


@inline
def _row(points: Points, g_mag: float) -> int:
    return int(clip((g_mag - points.brightest) * (1 / ROW), 0.0, len(points.row_weight) - 1.0))


@inline
def _corners(
    grid: tuple[Floats, Floats, Floats], log_age: float, metallicity: float
) -> tuple[tuple[int, int, int, int], tuple[float, float, float, float]]:
    young, old, s = _locate(grid[1], log_age)
    poor, rich, t = _locate(grid[2], metallicity)
    return (poor, rich, young, old), ((1 - t) * (1 - s), (1 - t) * s, t * (1 - s), t * s)


@inline
def _blend(
    table: Floats, corners: tuple[tuple[int, ...], tuple[float, ...]], n: int, v: int
) -> float:
    (poor, rich, young, old), weights = corners
    first = weights[0] * table[poor, young, v, n] + weights[1] * table[poor, old, v, n]
    return first + weights[2] * table[rich, young, v, n] + weights[3] * table[rich, old, v, n]


@routine
def _intrinsic(grid: tuple[Floats, Floats, Floats], theta: Floats, work: Record) -> None:
    """Interpolate the isochrone and its spread in age, and lay out its stragglers."""
    table, middle, curve = grid[0], _corners(grid, theta[AGE], theta[METALLICITY]), work.curve
    younger = _corners(grid, theta[AGE] - theta[SPREAD], theta[METALLICITY])
    older = _corners(grid, theta[AGE] + theta[SPREAD], theta[METALLICITY])
    n_staged, scatter, bluest = table.shape[3], theta[SCATTER], np.inf
    for v in range(table.shape[2]):
        for n in range(n_staged):
            curve[v, n] = _blend(table, middle, n, v)
    for band in range(2):
        for n in range(n_staged):
            change = _blend(table, older, n, MAGNITUDES + band)
            curve[_BY_AGE + band, n] = (change - _blend(table, younger, n, MAGNITUDES + band)) / 2
    for n in range(n_staged):
        cool = larger(curve[MAGNITUDES + 1, n] - _COOL, 0.0)
        curve[_WIDTH, n] = scatter * (1 + _COOL_SCATTER * cool)
    for n in range(TURN_OFF):
        bluest = smaller(bluest, curve[MAGNITUDES + 1, n])
    # Their number is a share of the dwarfs within a quarter of the turn-off's mass.
    mass = curve[MASS, TURN_OFF]
    number = theta[STRAGGLERS] * _NEAR_TURN_OFF * exp(-1.3 * log(mass))
    young, n = _corners(grid, theta[AGE] - _REJUVENATED, theta[METALLICITY]), TURN_OFF - 1
    depth = min(theta[STRAGGLER_DEPTH], 0.7)
    for k in range(_N_STRAGGLING - 1, -1, -1):
        at, along = N_STAGED + k, k / (_N_STRAGGLING - 1)
        curve[MASS, at], curve[NUMBER, at] = mass * (1 + along), number * _STRAGGLING[k]
        g_mag = curve[MAGNITUDES, TURN_OFF] + 1 - 3.5 * along
        while n > 1 and _blend(table, young, n - 1, MAGNITUDES) < g_mag:
            n -= 1
        upper, lower = _blend(table, young, n, MAGNITUDES), _blend(table, young, n - 1, MAGNITUDES)
        share = clip((g_mag - upper) / larger(lower - upper, 1e-9), 0.0, 1.0)
        edge = (1 - share) * _blend(table, young, n, MAGNITUDES + 1)
        edge = min(edge + share * _blend(table, young, n - 1, MAGNITUDES + 1), bluest - 0.03)
        for v in range(MAGNITUDES, N_VALUES, 2):
            curve[v, at], curve[v + 1, at] = g_mag, edge + depth * (bluest - edge)
        curve[_BY_AGE, at], curve[_BY_AGE + 1, at] = 0.0, 0.0
        curve[_WIDTH, at] = scatter + 0.8 * depth * (bluest - edge)


@inline
def _cubic(c: Floats, x: float) -> float:
    return float(c[0] + x * (c[1] + x * (c[2] + x * c[3])))


@routine
def _as_seen(theta: Floats, work: Record) -> None:
    """Add the models' offset, the dust and the distance."""
    curve, laws = work.curve, work.laws
    a, modulus, of_giants = theta[EXTINCTION], theta[MODULUS], theta[GIANT_OFFSET]
    for top in range(2):
        for band in range(2):
            for power in range(4):
                laws[top, band, power] = _cubic(LAWS[top, band, power], a)
    # The single star comes last, and leaves its reddening vector.
    for v in range(N_VALUES - 2, 0, -2):
        for n in range(_N_POINTS):
            place = clip((curve[v + 1, n] - KNOTS[0]) * _PER_KNOT, 0.0, len(KNOTS) - 1.001)
            knot = np.uint32(place)
            low, high = theta[np.uint64(OFFSETS + knot)], theta[np.uint64(OFFSETS + knot + 1)]
            curve[v + 1, n] += low + (place - knot) * (high - low) + _GIANTNESS[n] * of_giants
        for n in range(_N_POINTS):
            x = clip(curve[v + 1, n], COLOUR_RANGE[0], COLOUR_RANGE[1])
            up = 1.0 if curve[MAGNITUDES, n] < TOP_OF_DIAGRAM else 0.0
            curve[_BY_DUST, n] = (1 - up) * _cubic(laws[0, 0], x) + up * _cubic(laws[1, 0], x)
            curve[_BY_DUST + 1, n] = (1 - up) * _cubic(laws[0, 1], x) + up * _cubic(laws[1, 1], x)
        for band in range(2):
            shift = 0.0 if band else modulus
            for n in range(_N_POINTS):
                curve[v + band, n] += shift + a * curve[_BY_DUST + band, n]


@routine
def _set_blobs(theta: Floats, points: Points, work: Record) -> None:
    """Each piece's start and steps, its number of stars, and the scatter of the models."""
    curve, dust2, first = work.curve, theta[DUST] ** 2, np.uint64(0)
    for kind in range(len(MASS_RATIOS)):
        v, count = MAGNITUDES + 2 * kind, FIRST_GIANT if kind else _N_POINTS - 1
        share = theta[BINARIES] * RATIO_SHARES[kind - 1] if kind else 1 - theta[BINARIES]
        for n in range(count):
            b = first + np.uint64(n)
            work.g_mag[b], work.d_g[b] = curve[v, n], curve[v, n + 1] - curve[v, n]
            work.bp_rp[b], work.d_colour[b] = curve[v + 1, n], curve[v + 1, n + 1] - curve[v + 1, n]
        for n in range(count):
            b, dust_g, dust_colour = (
                first + np.uint64(n),
                curve[_BY_DUST, n],
                curve[_BY_DUST + 1, n],
            )
            age_g, age_colour = curve[_BY_AGE, n], curve[_BY_AGE + 1, n]
            work.count[b] = curve[NUMBER, n] * (1.0 if n >= FIRST_GIANT else share)
            work.in_g[b] = _G_SCATTER[n] ** 2 + dust2 * dust_g**2 + age_g**2
            work.in_colour[b] = curve[_WIDTH, n] ** 2 + dust2 * dust_colour**2 + age_colour**2
            work.both[b] = dust2 * dust_g * dust_colour + age_g * age_colour
        first += np.uint64(count)
    _finish_blobs(points, work)


@routine
def _finish_blobs(points: Points, work: Record) -> None:
    """Add the stars' errors and each piece's own length. A blob beyond the rows gets no stars."""
    for b in range(_N_BLOBS):
        row = np.uint64(_row(points, work.g_mag[b] + work.d_g[b] / 2))
        work.in_g[b] += points.g_variance[row]
        work.in_colour[b] += points.colour_variance[row]
    bright, faint = points.brightest, points.brightest + ROW * len(points.row_weight)
    for b in range(_N_BLOBS):
        d_g, d_colour = work.d_g[b], work.d_colour[b]
        in_g, both = work.in_g[b] + d_g * d_g / 4, work.both[b] + d_g * d_colour / 4
        g_mag, half, slope = work.g_mag[b] + d_g / 2, math.sqrt(7 * in_g), both / in_g
        variance = work.in_colour[b] + d_colour * d_colour / 4 - both * slope
        work.g_mag[b], work.bp_rp[b] = g_mag, work.bp_rp[b] + d_colour / 2
        work.half[b], work.slope[b], work.variance[b] = half, slope, variance
        work.count[b] *= 1.0 if (g_mag - half <= faint) & (g_mag + half >= bright) else 0.0
        work.scale[b], work.precision[b] = 1 / half, 0.2 / variance
        work.height[b] = work.count[b] * _NORMALISATION / (half * math.sqrt(variance))
        # A t with four degrees of freedom has an algebraic integral, and tails beyond the blob's.
        gap = points.bluest - work.bp_rp[b]
        z = gap / math.sqrt(gap * gap + 4 * (variance + 0.7 * both * slope))
        work.bluer[b] = 0.5 + z * (0.75 - 0.25 * z * z)


@inline
def _below(u: float) -> float:
    """The biweight's distribution function."""
    u = clip(u, -1.0, 1.0)
    return 0.5 + u * (15 / 16 - u * u * (10 / 16 - 3 / 16 * u * u))


@inline
def _reach(work: Record, b: int, points: Points) -> tuple[np.uint64, np.uint64]:
    """The first row that a blob reaches, and the one after the last."""
    first, last = work.g_mag[b] - work.half[b], work.g_mag[b] + work.half[b]
    return np.uint64(_row(points, first)), np.uint64(_row(points, last) + 1)


@inline
def _whole_vectors(start: np.uint64, stop: np.uint64) -> tuple[np.uint64, np.uint64]:
    """A range widened to multiples of _VECTOR, so that its loop needs no scalar remainder."""
    return np.uint64(np.int64(start) & -_VECTOR), np.uint64(
        (np.int64(stop) + _VECTOR - 1) & -_VECTOR
    )


@inline
def _shape(work: Record, b: int) -> tuple[float, ...]:
    g_mag, bp_rp = work.g_mag[b], work.bp_rp[b]
    return work.height[b], g_mag, bp_rp, work.slope[b], work.scale[b], work.precision[b]


@inline
def _density(shape: tuple[float, ...], g_mag: float, bp_rp: float) -> float:
    height, centre, colour, slope, scale, precision = shape
    u, residual = (g_mag - centre) * scale, bp_rp - colour - slope * (g_mag - centre)
    biweight, t = larger(1 - u * u, 0.0), 1 / (1 + residual * residual * precision)
    return height * biweight * biweight * t * t * t


@routine
def _densities(
    work: Record, points: Points, starts: Integers, bands: Floats, found: Floats, rows: Floats
) -> None:
    """Set the isochrone's density at each star, and its numbers of stars in each row.

    `bands` has the stars' G and BP - RP, and `rows` takes all the stars and those that are bluer
    than any listed one. These and `found` are padded to whole vectors.
    """
    for i in range(len(found)):
        found[i] = 0.0
    for row in range(rows.shape[1]):
        rows[0, row], rows[1, row] = 0.0, 0.0
    for b in range(_N_BLOBS):
        count = work.count[b]
        if count <= 0:
            continue
        (first, last), shape = _reach(work, b, points), _shape(work, b)
        edge, step = (points.brightest - work.g_mag[b]) * work.scale[b], ROW * work.scale[b]
        start, stop = _whole_vectors(first, last)
        bluer = work.bluer[b]
        for row in range(start, stop):
            number = count * (_below(edge + step * row + step) - _below(edge + step * row))
            rows[0, row] += number
            rows[1, row] += number * bluer
        start, stop = _whole_vectors(starts[first], starts[last])
        for i in range(start, stop):
            found[i] += _density(shape, bands[0, i], bands[1, i])


@routine
def _selection(points: Points, rows: Floats, listed: Floats) -> float:
    """Set the factor by which each row's density becomes that of the weighted stars.

    Returns the log prior of the tilt and the loss, which Newton's method finds.
    """
    n_rows, total = len(rows), points.row_count.sum()
    x, y, seen_x, seen_y = np.empty(n_rows), np.empty(n_rows), 0.0, 0.0
    for row in range(n_rows):
        x[row] = ROW * (row + 0.5 - n_rows)
        y[row] = -exp(x[row] / _ROLL_OFF)
        seen_x += points.row_count[row] * x[row]
        seen_y += points.row_count[row] * y[row]
    tilt, loss = 0.0, 0.0
    for iteration in range(7):
        for row in range(n_rows):
            listed[row] = points.row_weight[row] * exp(tilt * x[row] + loss * y[row])
        whole, m_x, m_y, xx, xy, yy = 1e-30, 0.0, 0.0, 0.0, 0.0, 0.0
        for row in range(n_rows):
            part = rows[row] * listed[row]
            whole, m_x, m_y = whole + part, m_x + part * x[row], m_y + part * y[row]
            xx, yy = xx + part * x[row] ** 2, yy + part * y[row] ** 2
            xy += part * x[row] * y[row]
        m_x, m_y = m_x / whole, m_y / whole
        xx = total * (xx / whole - m_x**2) + _TILT_WIDTH**-2
        xy, yy = total * (xy / whole - m_x * m_y), total * (yy / whole - m_y**2) + _LOSS_WIDTH**-2
        d_x = seen_x - total * m_x - tilt / _TILT_WIDTH**2
        d_y = seen_y - total * m_y - loss / _LOSS_WIDTH**2
        # A list can lose faint stars, but not gain them.
        d_loss = clip((xx * d_y - xy * d_x) / (xx * yy - xy**2), -loss, 2.0)
        d_tilt = clip((d_x - xy * d_loss) / xx, -0.3, 0.3)
        if iteration == 6 or d_tilt * d_x + d_loss * d_y < 0.02:
            break
        tilt, loss = tilt + d_tilt, loss + d_loss
    for row in range(n_rows):
        listed[row] /= whole
    return -0.5 * ((tilt / _TILT_WIDTH) ** 2 + (loss / _LOSS_WIDTH) ** 2)


@inline
def _bright_end(points: Points, above: Floats, listed: Floats, top: float, extra: float) -> float:
    """The log chance that a list has no brighter star: by luck, or because it was cut.

    `above` holds each row's number of such stars, up to the place `top` among the rows. The list
    also lacks an `extra` share of stars, by luck alone.
    """
    total, if_cut = points.row_count.sum(), 0.0
    before = lacking = total * math.log1p(extra)
    for row in range(int(top), -1, -1):
        extra += above[row] * listed[row]
        after = total * math.log1p(extra)
        step = after - before + 1e-6
        if_cut += ROW * min(top - row, 1.0) * math.exp(lacking - before) * -math.expm1(-step) / step
        before = after
    beyond = 1 - _CUT_CHANCE * ROW * top / _CUT_RANGE
    return (
        math.log(_CUT_CHANCE * if_cut / _CUT_RANGE + beyond * math.exp(lacking - before)) - lacking
    )


@routine
def _ends(points: Points, counts: Floats, listed: Floats) -> float:
    """Set the `listed` factors, and return the log chance of the list's selection and its ends.

    A list may have no bluer star by luck, or because it was cut in colour, which leaves its giants.
    """
    n_rows, top = len(listed), (points.top - points.brightest) / ROW
    rows, above, red_above, bluer = np.empty(n_rows), np.empty(n_rows), np.empty(n_rows), 0.0
    for row in range(n_rows):
        share, red = clip(top - row, 0.0, 1.0), larger(counts[0, row] - counts[1, row], 0.0)
        rows[row], above[row], red_above[row] = (
            red * (1 - share),
            counts[0, row] * share,
            red * share,
        )
    total = _selection(points, rows, listed)
    for row in range(n_rows):
        bluer += counts[1, row] * clip(row + 1 - top, 0.0, 1.0) * listed[row]
    whole = _bright_end(points, above, listed, top, bluer)
    cut = _bright_end(points, red_above, listed, top, 0.0)
    cut += math.log(points.blue_gap * _BLUE_CUTS)
    return total + larger(whole, cut) + math.log1p(math.exp(-abs(whole - cut)))


@routine
def _pick(work: Record, points: Points, starts: Integers, level: Floats, chosen: Integers) -> None:
    """For each star, the blob at which their summed density passes its `level`."""
    for b in range(_N_BLOBS):
        (first, last), shape = _reach(work, b, points), _shape(work, b)
        for i in range(np.uint64(starts[first]), np.uint64(starts[last])):
            density = _density(shape, points.g_mag[i], points.bp_rp[i])
            chosen[i] = b if (level[i] >= 0) & (density > 0) else chosen[i]
            level[i] -= density


@inline
def _mass(work: Record, b: int, g_mag: float, bp_rp: float, noise: float) -> float:
    """Given its blob, a star's place along the piece of isochrone is close to normal."""
    step, in_g, d_g = g_mag - work.g_mag[b], work.half[b] ** 2 / 7, work.d_g[b]
    residual = bp_rp - work.bp_rp[b] - work.slope[b] * step
    across = work.d_colour[b] - work.slope[b] * d_g
    mean = 0.5 + (d_g * step / in_g + across * residual / work.variance[b]) / 4
    known = (d_g**2 / in_g + across**2 / work.variance[b]) / 4
    along = clip(mean + noise * math.sqrt(larger(1 - known, 0.0)) / 2, -1.0, 2.0)
    first, second = work.curve[MASS, _PIECE[b]], work.curve[MASS, _PIECE[b] + 1]
    return float(first * exp(along * log(second / first)))


@kernel
def evaluate(
    grid: tuple[Floats, Floats, Floats],
    points: Points,
    thetas: Floats,
    log_likelihood: Floats,
    stars: Floats,
    curves: Floats,
) -> None:
    """The log likelihood for each row of parameters.

    `stars` is empty, or has the shape (thetas, stars, 3). It then brings a uniform and a normal
    number for each star, and takes a draw of its kind, a draw of its mass, and its chance of not
    being a stray. If `curves` is not empty, it takes each row's curve, and nothing else is done.
    """
    room = np.empty(1, _WORK)
    n_stars, n_rows = len(points.g_mag), len(points.row_weight)
    density, counts = np.empty(n_stars + _VECTOR), np.empty((2, n_rows + _VECTOR))
    bands, listed = np.zeros((2, len(density))), np.empty(n_rows)
    level, terms, chosen = np.empty(n_stars), np.empty(n_stars), np.empty(n_stars, np.int64)
    row_of, starts = np.empty(n_stars, np.int64), np.zeros(n_rows + 1, np.int64)
    for i in range(n_stars):
        row_of[i] = _row(points, points.g_mag[i])
        bands[0, i], bands[1, i] = points.g_mag[i], points.bp_rp[i]
        for row in range(row_of[i] + 1, n_rows + 1):
            starts[row] = i + 1
    for n in range(len(thetas)):
        theta, work = thetas[n], room[0]
        _intrinsic(grid, theta, work)
        _as_seen(theta, work)
        for v in range(CURVE_SHAPE[0] if len(curves) else 0):
            for point in range(_N_POINTS):
                curves[n, v, point] = work.curve[v, point]
        if len(curves):
            continue
        _set_blobs(theta, points, work)
        _densities(work, points, starts, bands, density, counts)
        total = _ends(points, counts, listed)
        for i in range(n_stars if len(stars) else 0):
            level[i] = stars[n, i, 0] * density[i]
        if len(stars):
            _pick(work, points, starts, level, chosen)
        for i in range(n_stars):
            density[i] *= listed[np.uint64(row_of[i])]
        kept = 1 - theta[STRAYS]
        for i in range(n_stars):
            share = points.membership[i] * kept
            level[i] = share * density[i] + (1 - share) * points.background[i]
            terms[i] = points.weight[i] * log(level[i])
        for i in range(n_stars):
            total += terms[i]
            if len(stars) and density[i] > 0:
                star, piece = stars[n, i], _PIECE[chosen[i]]
                star[0] = _KIND[chosen[i]] if piece < TURN_OFF else EVOLVED + (piece >= N_STAGED)
                star[1] = _mass(work, chosen[i], points.g_mag[i], points.bp_rp[i], star[1])
                star[2] = points.membership[i] * kept * density[i] / level[i]
        log_likelihood[n] = total
