"""The density of a group's stars in the colour–magnitude diagram, compiled.

The isochrone's colours are first moved by the models' error, a smooth offset. Each short piece of
it, of its sequences of binaries and of its blue stragglers is then a blob: a biweight in magnitude,
times a Student t in colour whose centre follows the magnitude. A blob's covariance holds its own
length, uneven dust along the reddening vector, a spread in age, and the stars' errors.
"""

import math

import numpy as np

from .._compiled import clip, exp, inline, kernel, larger, log, routine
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
KNOTS = np.arange(-0.4, 4.1, 0.2)

#: The kinds of star: single dwarfs, the binaries by their mass ratio, and these.
EVOLVED, STRAGGLER = len(MASS_RATIOS), len(MASS_RATIOS) + 1
#: A curve is a staged isochrone as it is seen, and then the track of its stragglers. After the
#: staged values, each point has the changes of G and colour with A₀, and with the spread in age;
#: and its scatter in colour.
N_STAGED, _N_STRAGGLING, N_VALUES = len(STAGE), 9, MAGNITUDES + 2 * len(MASS_RATIOS)
_BY_DUST, _BY_AGE, _WIDTH = N_VALUES, N_VALUES + 2, N_VALUES + 4
CURVE_SHAPE = N_STAGED + _N_STRAGGLING, _WIDTH + 1
_GIANTNESS = np.pad(GIANTNESS, (0, _N_STRAGGLING))
#: Stragglers lie from 1 mag below the end of the main sequence to 2.5 above it, in these shares.
_STRAGGLING = np.array([0.13, 0.19, 0.19, 0.16, 0.13, 0.1, 0.06, 0.04, 0.0])
#: Their blue edge is the main sequence of an isochrone that is this many dex younger.
_REJUVENATED = 1.5
_NEAR_TURN_OFF = float(number_below(1.0) - number_below(0.75))

#: A blob's number of stars, centre, half-width in magnitude, slope of colour on magnitude and
#: variance about it; its kind of star; and its initial mass and the steps in ln mass, magnitude
#: and colour along it.
_COUNT, _G, _COLOUR, _HALF, _SLOPE, _VARIANCE, _KIND, _MASS, _D_MASS, _D_G, _D_COLOUR = range(11)
_MOST_BLOBS = len(MASS_RATIOS) * CURVE_SHAPE[0]
#: In mag, the scatter in magnitude of dwarfs and of giants. That in colour grows by this share for
#: each mag of intrinsic colour beyond _COOL, where stars are spotted and the bands steep.
_DWARF_SCATTER, _GIANT_SCATTER, _COOL_SCATTER, _COOL = 0.05, 0.12, 1.5, 1.0
#: The share of stars that are listed varies as exp(tilt·G - loss·exp((G - limit) / _ROLL_OFF)).
#: Tilt and loss have normal priors of these widths, and take their best values.
_ROLL_OFF, _TILT_WIDTH, _LOSS_WIDTH = 0.7, 0.15, 3.0
#: The chance that a list has lost its brightest stars, to a limit anywhere within this many mag.
_CUT_CHANCE, _CUT_RANGE = 0.3, 10.0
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
    return int(clip((g_mag - points.brightest) / ROW, 0.0, len(points.row_weight) - 1.0))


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
    first = weights[0] * table[poor, young, n, v] + weights[1] * table[poor, old, n, v]
    return first + weights[2] * table[rich, young, n, v] + weights[3] * table[rich, old, n, v]


@routine
def _intrinsic(grid: tuple[Floats, Floats, Floats], theta: Floats, curve: Floats) -> None:
    """Interpolate the isochrone and its spread in age, and lay out its stragglers."""
    table, middle = grid[0], _corners(grid, theta[AGE], theta[METALLICITY])
    younger = _corners(grid, theta[AGE] - theta[SPREAD], theta[METALLICITY])
    older = _corners(grid, theta[AGE] + theta[SPREAD], theta[METALLICITY])
    bluest = np.inf
    for n in range(N_STAGED):
        for v in range(N_VALUES):
            curve[n, v] = _blend(table, middle, n, v)
        for band in range(2):
            v = MAGNITUDES + band
            curve[n, _BY_AGE + band] = (
                _blend(table, older, n, v) - _blend(table, younger, n, v)
            ) / 2
        colour = curve[n, MAGNITUDES + 1]
        curve[n, _WIDTH] = theta[SCATTER] * (1 + _COOL_SCATTER * larger(colour - _COOL, 0.0))
        bluest = min(bluest, colour) if n < TURN_OFF else bluest
    # Their number is a share of the dwarfs within a quarter of the turn-off's mass.
    mass = curve[TURN_OFF, MASS]
    number = theta[STRAGGLERS] * _NEAR_TURN_OFF * exp(-1.3 * log(mass))
    young, n = _corners(grid, theta[AGE] - _REJUVENATED, theta[METALLICITY]), TURN_OFF - 1
    depth = min(theta[STRAGGLER_DEPTH], 0.7)
    for k in range(_N_STRAGGLING - 1, -1, -1):
        point, along = curve[N_STAGED + k], k / (_N_STRAGGLING - 1)
        point[MASS], point[NUMBER] = mass * (1 + along), number * _STRAGGLING[k]
        g_mag = curve[TURN_OFF, MAGNITUDES] + 1 - 3.5 * along
        while n > 1 and _blend(table, young, n - 1, MAGNITUDES) < g_mag:
            n -= 1
        upper, lower = _blend(table, young, n, MAGNITUDES), _blend(table, young, n - 1, MAGNITUDES)
        share = clip((g_mag - upper) / larger(lower - upper, 1e-9), 0.0, 1.0)
        edge = (1 - share) * _blend(table, young, n, MAGNITUDES + 1)
        edge = min(edge + share * _blend(table, young, n - 1, MAGNITUDES + 1), bluest - 0.03)
        for v in range(MAGNITUDES, N_VALUES, 2):
            point[v], point[v + 1] = g_mag, edge + depth * (bluest - edge)
        point[_BY_AGE], point[_BY_AGE + 1] = 0.0, 0.0
        point[_WIDTH] = theta[SCATTER] + 0.8 * depth * (bluest - edge)


@routine
def _as_seen(theta: Floats, curve: Floats) -> None:
    """Add the models' offset, the dust and the distance."""
    a, laws = theta[EXTINCTION], np.empty((2, 2, 4))
    for top in range(2):
        for band in range(2):
            for power in range(4):
                k = LAWS[top, band, power]
                laws[top, band, power] = k[0] + a * (k[1] + a * (k[2] + a * k[3]))
    for n in range(len(curve)):
        top = int(curve[n, MAGNITUDES] < TOP_OF_DIAGRAM)
        # The single star comes last, and leaves its reddening vector.
        for v in range(N_VALUES - 2, 0, -2):
            place = clip(
                (curve[n, v + 1] - KNOTS[0]) / (KNOTS[1] - KNOTS[0]), 0, len(KNOTS) - 1.001
            )
            knot = int(place)
            low, high = theta[OFFSETS + knot], theta[OFFSETS + knot + 1]
            curve[n, v + 1] += low + (place - knot) * (high - low)
            curve[n, v + 1] += _GIANTNESS[n] * theta[GIANT_OFFSET]
            curve[n, v] += theta[MODULUS]
            x = clip(curve[n, v + 1], COLOUR_RANGE[0], COLOUR_RANGE[1])
            for band in range(2):
                slope = laws[top, band, 2] + x * laws[top, band, 3]
                slope = laws[top, band, 0] + x * (laws[top, band, 1] + x * slope)
                curve[n, v + band] += a * slope
                curve[n, _BY_DUST + band] = slope


@routine
def _blobs(curve: Floats, theta: Floats, points: Points, blobs: Floats) -> int:
    """Fill in those that reach the rows, and count them."""
    found, limit = 0, points.brightest + ROW * len(points.row_weight)
    for n in range(len(curve) - 1):
        if curve[n, NUMBER] <= 0:
            continue
        dust_g, dust_colour = theta[DUST] * curve[n, _BY_DUST], theta[DUST] * curve[n, _BY_DUST + 1]
        age_g, age_colour = curve[n, _BY_AGE], curve[n, _BY_AGE + 1]
        is_giant = n >= FIRST_GIANT
        own_g = (_GIANT_SCATTER if is_giant else _DWARF_SCATTER) ** 2 + dust_g**2 + age_g**2
        own_colour = curve[n, _WIDTH] ** 2 + dust_colour**2 + age_colour**2
        # A dwarf adds little to a giant's light.
        for kind in range(1 if is_giant else len(MASS_RATIOS)):
            v = MAGNITUDES + 2 * kind
            d_g, d_colour = curve[n + 1, v] - curve[n, v], curve[n + 1, v + 1] - curve[n, v + 1]
            g_mag = curve[n, v] + d_g / 2
            row = _row(points, g_mag)
            in_g = own_g + points.g_variance[row] + d_g**2 / 4
            half = math.sqrt(7 * in_g)
            if g_mag - half > limit or g_mag + half < points.brightest:
                continue
            share = theta[BINARIES] * RATIO_SHARES[kind - 1] if kind else 1 - theta[BINARIES]
            both = dust_g * dust_colour + age_g * age_colour + d_g * d_colour / 4
            in_colour = own_colour + points.colour_variance[row] + d_colour**2 / 4
            blob = blobs[found]
            blob[_COUNT] = curve[n, NUMBER] * (1.0 if is_giant else share)
            blob[_G], blob[_COLOUR], blob[_HALF] = g_mag, curve[n, v + 1] + d_colour / 2, half
            blob[_SLOPE], blob[_VARIANCE] = both / in_g, in_colour - both**2 / in_g
            blob[_KIND] = STRAGGLER if n >= N_STAGED else EVOLVED if n >= TURN_OFF else kind
            blob[_MASS], blob[_D_MASS] = curve[n, MASS], curve[n + 1, MASS]
            blob[_D_G], blob[_D_COLOUR] = d_g, d_colour
            found += 1
    return found


@inline
def _below(u: float) -> float:
    """The biweight's distribution function."""
    u = clip(u, -1.0, 1.0)
    return 0.5 + u * (15 / 16 - u * u * (10 / 16 - 3 / 16 * u * u))


@inline
def _height(blob: Floats) -> float:
    return blob[_COUNT] * _NORMALISATION / (blob[_HALF] * math.sqrt(blob[_VARIANCE]))


@inline
def _shape(u: float, residual: float, precision: float) -> float:
    biweight, t = larger(1 - u * u, 0.0), 1 / (1 + residual * residual * precision)
    return biweight * biweight * t * t * t


@routine
def _densities(
    blobs: Floats, points: Points, starts: Integers, found: Floats, rows: Floats
) -> None:
    """Set the isochrone's density at each star, and its number of stars in each row."""
    found[:], rows[:] = 0.0, 0.0
    for blob in blobs:
        g_mag, colour, slope, scale = blob[_G], blob[_COLOUR], blob[_SLOPE], 1 / blob[_HALF]
        first, last = _row(points, g_mag - blob[_HALF]), _row(points, g_mag + blob[_HALF])
        before = _below((points.brightest + ROW * first - g_mag) * scale)
        for row in range(first, last + 1):
            after = _below((points.brightest + ROW * (row + 1) - g_mag) * scale)
            rows[row] += blob[_COUNT] * (after - before)
            before = after
        height, precision = _height(blob), 1 / (5 * blob[_VARIANCE])
        for i in range(np.uint64(starts[first]), np.uint64(starts[last + 1])):
            step = points.g_mag[i] - g_mag
            residual = points.bp_rp[i] - colour - slope * step
            found[i] += height * _shape(step * scale, residual, precision)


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
def _bright_end(points: Points, above: Floats, listed: Floats, top: float) -> float:
    """The log chance that a list has no brighter star: by luck, or because it was cut.

    `above` holds each row's number of such stars, up to the place `top` among the rows.
    """
    total, extra, before, if_cut = points.row_count.sum(), 0.0, 0.0, 0.0
    for row in range(int(top), -1, -1):
        extra += above[row] * listed[row]
        after = total * math.log1p(extra)
        step = after - before + 1e-6
        if_cut += ROW * min(top - row, 1.0) * math.exp(-before) * -math.expm1(-step) / step
        before = after
    beyond = 1 - _CUT_CHANCE * ROW * top / _CUT_RANGE
    return math.log(_CUT_CHANCE * if_cut / _CUT_RANGE + beyond * math.exp(-before))


@routine
def _pick(blobs: Floats, g_mag: float, bp_rp: float, level: float) -> int:
    """The blob at which their summed density at a star passes `level`."""
    chosen = 0
    for n in range(len(blobs)):
        blob, step = blobs[n], g_mag - blobs[n, _G]
        if abs(step) < blob[_HALF] and level >= 0:
            residual, chosen = bp_rp - blob[_COLOUR] - blob[_SLOPE] * step, n
            level -= _height(blob) * _shape(step / blob[_HALF], residual, 0.2 / blob[_VARIANCE])
    return chosen


@inline
def _mass(blob: Floats, g_mag: float, bp_rp: float, noise: float) -> float:
    """Given its blob, a star's place along the piece of isochrone is close to normal."""
    step, in_g = g_mag - blob[_G], blob[_HALF] ** 2 / 7
    residual = bp_rp - blob[_COLOUR] - blob[_SLOPE] * step
    across = blob[_D_COLOUR] - blob[_SLOPE] * blob[_D_G]
    mean = 0.5 + (blob[_D_G] * step / in_g + across * residual / blob[_VARIANCE]) / 4
    known = (blob[_D_G] ** 2 / in_g + across**2 / blob[_VARIANCE]) / 4
    along = clip(mean + noise * math.sqrt(larger(1 - known, 0.0)) / 2, -1.0, 2.0)
    return blob[_MASS] * exp(along * log(blob[_D_MASS] / blob[_MASS]))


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
    curve, room = np.empty(CURVE_SHAPE), np.empty((_MOST_BLOBS, 11))
    n_stars, n_rows = len(points.g_mag), len(points.row_weight)
    density, rows, listed = np.empty(n_stars), np.empty(n_rows), np.empty(n_rows)
    row_of, starts = np.empty(n_stars, np.int64), np.zeros(n_rows + 1, np.int64)
    for i in range(n_stars):
        row_of[i] = _row(points, points.g_mag[i])
        for row in range(row_of[i] + 1, n_rows + 1):
            starts[row] = i + 1
    top, above = (points.top - points.brightest) / ROW, np.empty(n_rows)
    for n in range(len(thetas)):
        theta = thetas[n]
        if len(curves):
            curve = curves[n]
        _intrinsic(grid, theta, curve)
        _as_seen(theta, curve)
        if len(curves):
            continue
        blobs = room[: _blobs(curve, theta, points, room)]
        _densities(blobs, points, starts, density, rows)
        for row in range(n_rows):
            above[row] = rows[row] * clip(top - row, 0.0, 1.0)
            rows[row] -= above[row]
        total = _selection(points, rows, listed)
        total += _bright_end(points, above, listed, top)
        for i in range(n_stars):
            share = points.membership[i] * (1 - theta[STRAYS])
            on, off = share * density[i] * listed[row_of[i]], (1 - share) * points.background[i]
            total += points.weight[i] * log(on + off)
            if len(stars) and density[i] > 0:
                star, g_mag, bp_rp = stars[n, i], points.g_mag[i], points.bp_rp[i]
                blob = blobs[_pick(blobs, g_mag, bp_rp, star[0] * density[i])]
                star[0], star[1] = blob[_KIND], _mass(blob, g_mag, bp_rp, star[1])
                star[2] = on / (on + off)
        log_likelihood[n] = total
