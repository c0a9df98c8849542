"""The likelihood of every population and term, written as its equations, with dense quadrature.

It takes a model's parts as data, and shares no arithmetic with the compiled kernels.
"""

import itertools

import numpy as np
from scipy import linalg, special, stats

A = 4.740470446
#: An orthonormal basis of the traceless symmetric matrices, in which shapes are given.
SHAPES = np.array(
    [
        np.diag([1, -1, 0]) / np.sqrt(2),
        np.diag([-1, -1, 2]) / np.sqrt(6),
        *(
            (np.outer(a, b) + np.outer(b, a)) / np.sqrt(2)
            for a, b in itertools.combinations(np.eye(3), 2)
        ),
    ]
)


def log_likelihoods(model, values, amplitudes):
    """Of each star; and its probability of belonging to each population."""
    shifts, field = model.shifts(amplitudes), model.field
    named = [model.layout.named(values, group) for group in range(len(model.groups))]
    abundance = np.array([each["abundance"] for each in named])
    in_field = np.full(model.n_stars, 0.0 if field is None else named[0]["field_fraction"])
    if field is not None and field.prior_membership is not None:
        in_field = np.where(np.isnan(field.prior_membership), in_field, 1 - field.prior_membership)
    parts = [
        (1 - in_field) * share * group_density(group, given, model.stars, shifts)
        for group, given, share in zip(
            model.groups, named, abundance / abundance.sum(), strict=True
        )
    ]
    if field is not None:
        parts.append(in_field * field_density(field, named[0], model.stars))
    return np.log(np.sum(parts, axis=0)), parts / np.sum(parts, axis=0)


def quadrature(*centres_and_widths):
    """Positive nodes and their weights, dense round each of some places."""
    ends = np.concatenate([c + w * np.sinh(np.arange(-9, 9, 0.25)) for c, w in centres_and_widths])
    ends = np.unique([0.0, *ends[ends > 0], *np.logspace(-2, 8, 21)])
    nodes, weights = np.polynomial.legendre.leggauss(5)
    half = np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def distances_for(star, location, scale):
    parallax, error = max(star.parallax, 0.01), np.sqrt(star.variance)
    return quadrature((location, scale), (1000 / parallax, 1000 * error / parallax**2))


def passing(star, parallax, variance, shift=0.0):
    """The chance that a star with this true parallax passes the cut."""
    low, high = stats.norm.cdf(star.limits[:, None] - shift, parallax, np.sqrt(variance))
    return high - low


def in_window(given, star, parallax, variance=0.0):
    """The mean chance of being listed, for a parallax that lacks its correlated error."""
    center = 1000 / given["location"] + given["window_offset"]
    width = given["window_width"] * np.hypot(1, given["window_width"] / np.sqrt(star.variance))
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    observed = np.add.outer(parallax, np.sqrt(variance) * nodes)
    return np.exp(-0.5 * ((observed - center) / width) ** 2) @ weights / weights.sum()


def field_density(field, given, stars):
    fixed = np.exp(
        field.log_factor + (0 if field.motion_log_density is None else field.motion_log_density)
    )
    if field.kind == "tabulated_field":
        return fixed
    found = []
    for star in map(stars.select, range(len(stars))):
        d, step = distances_for(star, given["field_location"], 0.2 * given["field_location"])
        law = stats.lognorm.pdf(d, given["field_width"], scale=given["field_location"]) * step
        variance = given["error_scale"] ** 2 * star.variance + field.correlated_variance
        kept = 1.0 if star.limits is None else law @ passing(star, 1000 / d, variance)
        found.append(law @ stats.norm.pdf(star.parallax, 1000 / d, np.sqrt(variance)) / kept)
    return fixed * found


def group_density(group, given, stars, shifts):
    terms, found = {term.kind: term for term in group.terms}, np.zeros(len(stars))
    law = solid_law(group, given) if group.kind == "solid" else line_law(group, given)
    for i in np.flatnonzero(np.isfinite(group.log_factor)):
        star, shift = stars.select(i), shifts[:, i].copy()
        shift[0] += given.get("parallax_offset", 0.0)
        d, mass = law(star)
        errors = [(1.0, given["error_scale"])]
        if "error_tails" in terms:
            excess = 0.0 if star.ruwe_excess is None else star.ruwe_excess
            tail = special.expit(
                special.logit(given["tail_fraction"]) + given["tail_ruwe_slope"] * excess
            )
            errors = [
                (1 - tail, given["error_scale"]),
                (tail, given["error_scale"] * given["tail_scale"]),
            ]
        observed = kept = 0.0
        for share, factor in errors:
            variance = factor**2 * star.variance + star.residual_variance
            noise = stats.norm.pdf(star.parallax - shift[0], 1000 / d, np.sqrt(variance))
            if "motion" in terms:
                noise = with_motions(
                    terms["motion"].select(i), given, star, shift, factor, 1000 / d
                )
            chance = d > 0
            if "parallax_cut" in terms:
                chance = passing(star, 1000 / d, variance, shift[0])
            if "parallax_window" in terms:
                noise = noise * in_window(given, star, star.parallax - shift[0])
                chance = in_window(given, star, 1000 / d, variance)
            observed += share * mass @ noise
            kept += share * mass @ chance
        # A cut is allowed for on each line of sight, so it leaves the density on the sky alone.
        on_sky = mass.sum() if group.kind == "solid" and not group.is_conditional else 1.0
        found[i] = np.exp(group.log_factor[i]) * on_sky * observed / kept if kept else 0.0
    return found


def line_law(group, given):
    """From a star to some distances, and the share of the members at each."""
    shape = given["shape"][: group.profile.n_shapes]

    def law(star):
        distances, masses = [], []
        for location, scale, weight in zip(
            given["location"], given["scale"], given["weights"], strict=True
        ):
            edges = (
                [location + side * scale * group.profile.edge(*shape) for side in (-1, 1)]
                if group.profile.edge
                else []
            )
            own = (
                (1000 / max(star.parallax, 0.01), 30.0)
                if group.space == "distance"
                else (star.parallax, 0.05)
            )
            x, step = quadrature((location, scale), own, *((edge, 1e-3 * scale) for edge in edges))
            mass = np.exp(group.profile.formula(np, (x - location) / scale, *shape)) * step
            distances.append(x if group.space == "distance" else 1000 / x)
            masses.append(weight * mass / mass.sum())
        return np.concatenate(distances), np.concatenate(masses)

    return law


def centre_of(frame, given):
    towards = np.append(np.radians(given["center_offset"]), 1) @ frame
    return given["location"] * towards / np.linalg.norm(towards)


def solid_law(group, given):
    """From a star to some distances, and the members per steradian at each."""
    shape, centre = given["shape"][: group.profile.n_shapes], centre_of(group.sky_frame, given)
    bodies = [(1 - given["halo_fraction"], given["scale"], given["log_shape"])]
    if group.has_halo:
        bodies.append(
            (given["halo_fraction"], given["scale"] * given["halo_scale"], given["halo_log_shape"])
        )

    def along(direction, d, step, scale, log_shape):
        whitening = linalg.expm(-np.tensordot(log_shape, SHAPES, 1)) @ group.sky_frame / scale
        radius = np.linalg.norm((np.multiply.outer(d, direction) - centre) @ whitening.T, axis=-1)
        return np.exp(group.profile.formula(np, radius, *shape)).T * d * d * step

    def total(scale, log_shape):
        if group.footprint_weights is not None:
            d, step = quadrature((given["location"], scale))
            return group.footprint_weights @ along(
                group.footprint_directions.T, d, step, scale, log_shape
            ).sum(axis=1)
        r, step = quadrature((0.0, 1.0))
        return (
            4
            * np.pi
            * scale**3
            * np.sum(np.exp(group.profile.formula(np, r, *shape)) * r * r * step)
        )

    totals = [total(*body) for _, *body in bodies]

    def law(star):
        d, step = distances_for(star, centre @ star.direction, given["scale"])
        each = zip(bodies, totals, strict=True)
        return d, sum(
            weight * along(star.direction, d, step, *body) / mass for (weight, *body), mass in each
        )

    return law


def with_motions(term, given, star, shift, factor, parallax):
    """The density of a member's parallax, proper motion and radial velocity, by its true parallax.

    It is divided by its chance of passing a cut in proper motion, given its parallax.

    The dispersion is turned into proper motion at one pilot parallax, and the radial velocity is
    conditioned on the astrometry under a normal stand-in for the group's depth.
    """
    motions, axes = star.motions, star.motions.axes
    local = given["gradient"] + np.diag([given["sky_expansion"]] * 2 + [0])
    gradient = term.sky_frame.T @ local @ term.sky_frame
    velocity, centre = given["velocity"], centre_of(term.sky_frame, given)
    if term.has_given_radial:
        rows = [*term.sky_frame[:2], centre / np.linalg.norm(centre)]
        parts = [*term.sky_frame[:2] @ velocity, given["center_radial_velocity"]]
        velocity = np.linalg.solve(rows, parts)
    at_sun = axes @ (velocity - gradient @ centre)
    stretch = axes @ gradient @ star.direction
    shape = linalg.expm(2 * np.tensordot(given["dispersion_log_shape"], SHAPES, 1))
    expected = term.expected_parallax
    expected = expected + (
        1000 / given["location"] - term.center_parallax if term.center_parallax else 0
    )
    pilot = expected + term.own_weight * (star.parallax - shift[0] - expected)
    pilot = max(pilot, 0.2 * term.expected_parallax)

    # The four observables are a constant, plus `slope` times the true parallax, plus noise.
    data = np.array([star.parallax, *motions.motion, motions.radial_velocity]) - [*shift, 0]
    data -= [0, *(1000 / A * stretch[:2]), at_sun[2] + 2000 * stretch[2] / pilot]
    slope = np.array([1, *(at_sun[:2] / A), -1000 * stretch[2] / pilot**2])
    formal = np.diag([star.variance, *motions.motion_variance, 0])
    formal[0, 1:3] = formal[1:3, 0] = motions.parallax_covariance
    formal[1, 2] = formal[2, 1] = motions.motion_covariance
    residual = [star.residual_variance, *[motions.residual_variance] * 2, motions.radial_variance]
    to_observed = np.vstack([np.zeros(3), axes * [[pilot / A], [pilot / A], [1]]])
    seen = [0, 1, 2] if motions.has_motion else [0]

    total = passed = 0.0
    for share, wide in (
        (1 - given["wide_fraction"], 1),
        (given["wide_fraction"], given["wide_scale"]),
    ):
        scatter = (wide * given["dispersion"]) ** 2 * to_observed @ shape @ to_observed.T
        covariance = factor**2 * formal + np.diag(residual) + scatter
        offsets = data[seen] - np.outer(parallax, slope[seen])
        density = stats.multivariate_normal(cov=covariance[np.ix_(seen, seen)]).pdf(offsets)
        if motions.has_radial:
            joint, offset = (
                covariance + term.expected_variance * np.outer(slope, slope),
                data - expected * slope,
            )
            gain = np.linalg.solve(joint[np.ix_(seen, seen)], joint[seen, 3])
            offset, variance = offset[3] - gain @ offset[seen], joint[3, 3] - gain @ joint[seen, 3]
            single = stats.norm.pdf(offset, scale=np.sqrt(variance))
            binary = stats.t.pdf(offset, 2, scale=np.sqrt(variance + given["binary_scale"] ** 2))
            density = density * (
                (1 - given["rv_tail_fraction"]) * single + given["rv_tail_fraction"] * binary
            )
        total = total + share * density
        if term.limits is not None and motions.has_motion:
            mean = np.clip(term.expected_motion, *term.limits)
            width = np.sqrt(np.diag(covariance)[1:3] + term.depth_scatter)
            passed += share * np.diff(stats.norm.cdf(term.limits, mean, width), axis=0).prod()
        else:
            passed += share
    if term.log_listed is not None and motions.has_motion:
        total = total * np.exp(term.log_listed)
    return total / (passed + 1e-4 * (term.limits is not None))
