"""Families of models from science and engineering, on which optima.py tries `fit`.

    python experiments/fits/optima.py [FAMILY ...]

They are held out: tune `fit` on others. Each has a model in NumPy, bounds as wide as someone would
give who does not know the answer, and `draw(random)`, which returns `x`, the true parameters in the
order of the bounds, and the standard deviation of the noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

import jecga

TURN, PHASE = 2 * np.pi, (-np.pi, np.pi)
BOLTZMANN, GAS = 8.617e-5, 8.314e-3  # in eV/K, and in kJ/(mol K)


class Family(NamedTuple):
    model: Callable
    bounds: list | dict
    draw: Callable


FAMILIES = {}


def log(lower, upper):
    return jecga.Real(lower, upper, log=True)


def family(x, bounds, truths, sigma):
    """Add a model to `FAMILIES`. Each true value is drawn from its own range in `truths`.

    `x` may be a function of the generator, and `sigma` one of the values without noise. A dict of
    bounds has the order of the model's arguments.
    """

    def add(model):
        def draw(random):
            points = x(random) if callable(x) else x
            truth = np.array([drawn(random, span) for span in truths])
            return points, truth, sigma(model(points, *truth)) if callable(sigma) else sigma

        FAMILIES[model.__name__] = Family(model, bounds, draw)
        return model

    return add


def drawn(random, span):
    if isinstance(span, jecga.Real):
        return np.exp(random.uniform(np.log(span.lower), np.log(span.upper)))
    return random.uniform(*span)


def components(places, *others):
    """The ranges of several components, which differ only in that of their first parameter."""
    return [span for place in places for span in (place, *others)]


def unsorted(lower, upper, count):
    return lambda random: random.uniform(lower, upper, count)


def nights(days, count):
    """Times at which a star can be seen: by night, and for two thirds of the year."""
    possible = np.flatnonzero(np.arange(days) % 365 < 240)
    return lambda random: np.sort(random.choice(possible, count) + random.uniform(0, 0.3, count))


def pixels(side):
    return np.indices((side, side), float).reshape(2, -1)


def relative(share, floor=0.0):
    return lambda clean: share * np.abs(clean) + floor


def columns(values, each):
    return np.reshape(values, (-1, each)).T


def gauss(z):
    return np.exp(-0.5 * z**2)


def lorentz(z):
    return 1 / (1 + z**2)


def pseudo_voigt(z, mix):
    return mix * lorentz(z) + (1 - mix) * np.exp2(-(z**2))


def blurred_decay(t, width, life):
    """exp(-t / life) from t = 0, convolved with a Gaussian. In logarithms, to avoid overflow."""
    ratio = width / life
    return np.exp(ratio**2 / 2 - t / life + special.log_ndtr(t / width - ratio))


def turned(xy, row, column, angle):
    offset = (xy[0] - row + 1j * (xy[1] - column)) * np.exp(-1j * angle)
    return offset.real, offset.imag


# Overlapping peaks.


@family(
    np.arange(1000.0, 1256),
    [(0, 5000), (0, 0.2), (0.5, 15)] + [(1000, 1255), (0, 1e5)] * 4,
    [
        *[(50, 200), (0.005, 0.03), (2.5, 4.5)],
        *components([(1030, 1100), (1110, 1118), (1122, 1130), (1135, 1230)], log(80, 5000)),
    ],
    np.sqrt,
)
def gamma_multiplet(channel, level, shelf, width, *peaks):
    at, height = columns(peaks, 2)
    z = (channel[:, None] - at) / width
    return level + (gauss(z) + shelf * special.ndtr(-z)) @ height


@family(
    np.linspace(900, 1800, 400),
    [(-500, 500), (-1, 1)] + [(900, 1800), (0, 2000), (1, 100)] * 6,
    [
        *[(20, 100), (-0.02, 0.05)],
        *components([(980, 1100), (1230, 1280), (1310, 1360)], log(30, 400), (6, 25)),
        *components([(1420, 1500), (1560, 1590), (1610, 1660)], log(30, 400), (6, 25)),
    ],
    4.0,
)
def raman_six_bands(shift, level, slope, *bands):
    at, height, width = columns(bands, 3)
    return level + slope * (shift - 900) + lorentz((shift[:, None] - at) / width) @ height


@family(
    np.linspace(66, 72, 300),
    [(0, 1000), (0, 1)] + [(66, 72), (0, 1e5), (0.01, 1)] * 3,
    [
        *[(30, 120), (0.2, 0.8)],
        *components([(66.5, 68), (68.2, 68.6), (68.7, 71)], log(150, 6000), (0.04, 0.12)),
    ],
    np.sqrt,
)
def diffraction_doublets(angle, level, mix, *reflections):
    """Copper's second line repeats each reflection at half the height."""
    at, height, width = columns(reflections, 3)
    away, split = angle[:, None] - at, 0.285 * np.tan(np.radians(at / 2))
    shapes = pseudo_voigt(away / width, mix) + pseudo_voigt((away - split) / width, mix) / 2
    return level + shapes @ height


@family(
    np.linspace(0, 12, 300),
    [(-10, 10)] + [(0, 12), (0, 500), (0.02, 2), (0.02, 5)] * 2,
    [(-1, 1), *components([(3, 4.5), (4.8, 6)], log(3, 60), (0.1, 0.3), (0.15, 0.9))],
    0.25,
)
def tailing_chromatogram(t, level, *peaks):
    at, area, width, tail = columns(peaks, 4)
    return level + blurred_decay(t[:, None] - at, width, tail) @ (area / tail)


@family(
    np.linspace(172, 156, 161),
    [(0, 1e4), (0, 0.5), (0, 1)] + [(156, 172), (0, 1e5), (0.1, 3)] * 2,
    [
        *[(300, 900), (0.02, 0.1), (0.1, 0.5)],
        *components([(161, 162), (162.6, 165)], log(500, 8000), (0.35, 0.7)),
    ],
    np.sqrt,
)
def photoelectron_doublets(energy, level, shelf, mix, *states):
    at, height, width = columns(states, 3)
    z = (energy[:, None] - at) / width
    shapes = pseudo_voigt(z, mix) + pseudo_voigt(z - 1.18 / width, mix) / 2
    return level + (shapes + shelf * special.ndtr(z)) @ height


@family(
    np.linspace(-11, 11, 384),
    [(0.5, 1.5), (0.05, 1), (0, 60), (-2, 2), (0, 0.5), (-2, 2), (0, 4), (0, 0.5)],
    [
        *[(0.98, 1.02), (0.13, 0.25), (25, 53), (0, 0.5)],
        *[(0.01, 0.04), (0.2, 1.2), (0.5, 2.8), (0.01, 0.08)],
    ],
    0.003,
)
def moessbauer(speed, level, width, field, shift, depth, other_shift, split, other_depth):
    """A sextet and a doublet, which absorb in turn."""
    six = shift + field * np.array([-0.161, -0.0932, -0.0255, 0.0255, 0.0932, 0.161])
    two = other_shift + split * np.array([-0.5, 0.5])
    depths = np.append(depth * np.array([3, 2, 1, 1, 2, 3]), [other_depth] * 2)
    return level * np.exp(-lorentz((speed[:, None] - np.append(six, two)) / width) @ depths)


@family(
    np.linspace(2780, 2960, 300),
    [(0, 2)] + [(2780, 2960), (0, 0.3), (0.5, 30)] * 4,
    [
        (0.9, 1.1),
        *components([(2800, 2845), (2850, 2866), (2874, 2890), (2895, 2940)], (0.01, 0.04), (2, 7)),
    ],
    0.003,
)
def spin_resonance_dips(frequency, level, *dips):
    at, contrast, width = columns(dips, 3)
    return level * np.prod(1 - contrast * lorentz((frequency[:, None] - at) / width), axis=1)


@family(
    np.linspace(-1500, 1500, 250),
    [(0, 10)] + [(-1500, 1500), (0, 20), (10, 1000)] * 2,
    [(0.8, 1.5), (-50, 100), (0.7, 4), (150, 400), (-600, -150), (0.5, 3), (40, 150)],
    0.07,
)
def stellar_wind(speed, level, at, height, width, dip_at, depth, dip_width):
    emitted = level + height * gauss((speed - at) / width)
    return emitted * np.exp(-depth * gauss((speed - dip_at) / dip_width))


@family(
    np.linspace(325, 345, 400),
    [(325, 345), (0.1, 8), (0.02, 2), (0, 100), (325, 345), (0.02, 3), (0, 100)],
    [(333, 337), (1.3, 1.8), (0.08, 0.2), (3, 10), (330, 340), (0.2, 0.8), (1, 5)],
    0.15,
)
def derivative_triplet(field, at, split, width, height, other_at, other_width, other_height):
    """Electron spin resonance records the slope of each line."""
    z = (field[:, None] - at - split * np.arange(-1, 2)) / width
    other = (field - other_at) / other_width
    triplet = np.sum(z * lorentz(z) ** 2, axis=1)
    return -height * triplet - other_height * other * lorentz(other) ** 2


@family(
    np.linspace(320, 560, 200),
    [(320, 560), (0, 1e5), (0.3, 3)] * 3,
    components([(370, 400), (425, 450), (470, 500)], log(500, 1e4), (0.9, 2)),
    lambda clean: np.sqrt(clean + 100),
)
def glow_curve(kelvin, *peaks):
    """Thermoluminescence of the first order."""
    at, height, energy = columns(peaks, 3)
    ratio, scale = kelvin[:, None] / at, energy / (BOLTZMANN * at)
    rise = scale * (1 - 1 / ratio)
    return np.exp(1 + rise - ratio**2 * np.exp(rise) * (1 - 2 * ratio / scale) - 2 / scale) @ height


@family(
    np.geomspace(3, 1000, 64),
    {
        f"{name}_{mode}": span
        for mode in (1, 2, 3)
        for name, span in [("size", log(1, 1e4)), ("number", log(0.1, 1e7)), ("spread", (1.05, 3))]
    },
    components([(8, 18), (35, 70), (140, 280)], log(300, 8000), (1.3, 1.8)),
    relative(0.04, 10),
)
def aerosol_modes(
    size, size_1, number_1, spread_1, size_2, number_2, spread_2, size_3, number_3, spread_3
):
    widths = np.log([spread_1, spread_2, spread_3])
    z = np.log(size[:, None] / [size_1, size_2, size_3]) / widths
    return gauss(z) @ ([number_1, number_2, number_3] / widths) / np.sqrt(TURN)


@family(
    np.linspace(6500, 7500, 400),
    [(0, 0.11), (1, 20), (-10, 10), (0, 100), (0, 100), (0, 100)],
    [(0.005, 0.105), (2.5, 5), (1, 3), (3.5, 7), (1, 4), (0.5, 2)],
    1.0,
)
def faint_redshift(wavelength, redshift, width, level, hydrogen, nitrogen, sulphur):
    at = (1 + redshift) * np.array([6563, 6548, 6583, 6716, 6731])
    heights = [hydrogen, nitrogen / 3, nitrogen, sulphur, 0.75 * sulphur]
    return level + gauss((wavelength[:, None] - at) / width) @ heights


# Periods.


@family(
    nights(200, 200),
    [(0.5, 20), (0, 1), (0, 2), (0, 2), (0.005, 0.15), (5, 20)],
    [log(0.8, 8), (0, 1), (0.4, 0.9), (0.1, 0.3), (0.025, 0.06), (10, 15)],
    0.03,
)
def eclipsing_binary(t, period, phase, first, second, width, level):
    cycle = t / period - phase
    eclipses = gauss(((cycle[:, None] + [0.5, 0]) % 1 - 0.5) / width)
    return level + eclipses @ [first, second]


@family(
    np.concatenate([np.linspace(0, 8, 200), np.linspace(10, 18, 200)]),
    [(0.5, 9), (0, 1), (0.01, 0.3), (2, 30), (0, 1), (0.99, 1.01)],
    [(1.5, 4.5), (0, 1), (0.07, 0.13), (4, 9), (0, 0.7), (0.999, 1.001)],
    0.0015,
)
def planet_transit(t, period, phase, radius, orbit, impact, level):
    """A small planet before a star with a darkened limb, in units of the star's radius."""
    angle = TURN * (t / period - phase)
    apart = np.hypot(orbit * np.sin(angle), impact * np.cos(angle))
    covered = np.clip((1 + radius - apart) / (2 * radius), 0, 1) * (np.cos(angle) > 0)
    brightness = 0.5 + 0.75 * np.sqrt(1 - np.minimum(apart / (1 + radius), 1) ** 2)
    return level * (1 - radius**2 * covered * brightness)


@family(
    nights(900, 70),
    {
        "period": log(1, 100),
        "phase": (0, 1),
        "height": (0, 2),
        "ratio": (0, 0.8),
        "lag": PHASE,
        "level": (5, 25),
    },
    [log(2, 40), (0, 1), (0.2, 0.5), (0.25, 0.5), (-2, -1), (12, 18)],
    0.04,
)
def cepheid(t, period, phase, height, ratio, lag, level):
    orders = np.arange(4)
    angles = TURN * (t[:, None] / period - phase) * (orders + 1) + lag * orders
    return level + height * np.cos(angles) @ ratio**orders


@family(
    nights(600, 80),
    {
        "level": (-100, 100),
        **{"inner": log(2, 1000), "inner_speed": (0, 200), "inner_phase": PHASE},
        **{"outer": log(2, 1000), "outer_speed": (0, 200), "outer_phase": PHASE},
    },
    [(-20, 20), log(3, 15), (4, 12), PHASE, log(30, 250), (8, 40), PHASE],
    2.0,
)
def two_planets(t, level, inner, inner_speed, inner_phase, outer, outer_speed, outer_phase):
    angles = TURN * t[:, None] / [inner, outer] + [inner_phase, outer_phase]
    return level + np.sin(angles) @ [inner_speed, outer_speed]


@family(
    np.linspace(0, 4, 250),
    [(0, 25), (0, 8), (0.1, 20), (0.5, 4), PHASE, (0, 1), (0, 1)],
    [(4, 18), (2, 3.2), (1.2, 3), (1, 2), PHASE, (0.04, 0.1), (0.4, 0.6)],
    0.02,
)
def ramsey_beats(t, detuning, split, life, stretch, phase, height, level):
    tones = np.cos(TURN * t[:, None] * (detuning + split * np.arange(-1, 2)) + phase)
    return level + height * np.exp(-((t / life) ** stretch)) * tones.sum(axis=1)


@family(
    np.linspace(0, 1, 400),
    [(1.005, 2), (10, 300), PHASE, (0, 10)],
    [(1.02, 1.3), (60, 200), PHASE, (0.6, 1.2)],
    0.8,
)
def inspiral_chirp(t, merger, rate, phase, height):
    left = merger - t
    return height * left**-0.25 * np.cos(phase - rate * left**0.625)


@family(
    np.linspace(0, 2, 400),
    [(0, 10), (1, 60), PHASE, (0, 10), (0.3, 10), PHASE],
    [(0.8, 2), (20, 50), PHASE, (0.8, 3.5), (1, 6), PHASE],
    0.3,
)
def modulated_carrier(t, height, carrier, phase, index, rate, lag):
    return height * np.cos(TURN * carrier * t + phase + index * np.sin(TURN * rate * t + lag))


@family(
    np.linspace(0, 10, 400),
    [(0, 10), (0.2, 10), (0, 1), (0.1, 0.99), (-1, 1)],
    [(1, 4), (0.6, 2.5), (0, 1), (0.55, 0.85), (0, 0.2)],
    0.06,
)
def etalon_fringes(scan, height, spacing, phase, mirror, level):
    sharpness = 4 * mirror / (1 - mirror) ** 2
    return level + height / (1 + sharpness * np.sin(np.pi * (scan / spacing - phase)) ** 2)


@family(
    np.linspace(400, 900, 300),
    [(10, 10_000), (1.2, 2.6), (0, 0.05), (0.5, 1.5)],
    [log(300, 5000), (1.4, 2.1), (0.003, 0.02), (0.9, 1.1)],
    0.005,
)
def film_thickness(wavelength, thickness, base, dispersion, gain):
    """The reflectance of a clear film on silicon."""
    index = base + dispersion * (1000 / wavelength) ** 2
    top, bottom = (1 - index) / (1 + index), (index - 3.9) / (index + 3.9)
    echo = bottom * np.exp(2j * TURN * index * thickness / wavelength)
    return gain * np.abs((top + echo) / (1 + top * echo)) ** 2


@family(
    np.linspace(4, 14, 400),
    [(0, 100), (-5, 5), (0, 100), (0, 100), (5, 1000), PHASE],
    [(10, 30), (0.1, 1), (2, 8), (8, 25), (60, 500), PHASE],
    0.2,
)
def quantum_oscillations(field, level, slope, height, damping, frequency, phase):
    wave = np.cos(TURN * frequency / field + phase)
    return level + slope * field + height * np.exp(-damping / field) * wave


@family(
    np.linspace(3, 14, 220),
    [(1, 6), (0, 20), (0.001, 0.03)] * 2,
    [(1.9, 2.3), (4, 6), (0.003, 0.008), (2.8, 3.8), (2, 10), (0.004, 0.012)],
    0.04,
)
def absorption_shells(k, *shells):
    """The fine structure above an X-ray edge, from two shells of neighbours."""
    distance, atoms, disorder = columns(shells, 3)
    k = k[:, None]
    waves = k * np.exp(-2 * disorder * k**2 - k / 8) * np.sin(2 * k * distance - 0.7 * k)
    return waves @ (atoms / distance**2)


@family(
    np.geomspace(0.005, 0.3, 200),
    {
        "scale": log(1e-4, 1e8),
        "core": (5, 500),
        "shell": (1, 200),
        "contrast": (-3, 3),
        "level": log(1e-6, 1e3),
    },
    [log(100, 1e4), (40, 150), (10, 40), (0.3, 2), log(0.01, 0.1)],
    relative(0.05),
)
def core_shell_scattering(q, scale, core, shell, contrast, level):
    radii = np.array([core, core + shell])
    z = q[:, None] * radii
    spheres = 3 * (np.sin(z) - z * np.cos(z)) / z**3 * (radii / radii[1]) ** 3
    return level + scale * (spheres @ [1 - contrast, contrast]) ** 2


# Steps and change points.


@family(
    np.linspace(0, 60, 300),
    [(-500, 500)] + [(0, 60), (0, 1000)] * 3,
    [(20, 80), *components([(4, 18), (20, 35), (37, 56)], (70, 130))],
    30.0,
)
def bleaching_steps(t, level, *steps):
    at, height = columns(steps, 2)
    return level + (t[:, None] < at) @ height


@family(
    unsorted(0, 8, 300),
    [(-500, 500), (-100, 100), (0, 8), (-500, 500), (-200, 200), (0.005, 5), (-20, 20), (-20, 20)],
    [(-20, 20), (-15, 15), (2, 6), (15, 80), (5, 25), log(0.03, 0.5), (-4, 4), (-4, 4)],
    2.5,
)
def earthquake_offset(year, level, drift, at, jump, creep, life, sine, cosine):
    after = jump * (year > at) + creep * np.log1p(np.maximum(year - at, 0) / life)
    return level + drift * year + after + sine * np.sin(TURN * year) + cosine * np.cos(TURN * year)


@family(
    np.linspace(16, 17.5, 250),
    [(16, 17.5), (1, 2000), (0, 1e5), (-1, 1), (0, 1e4)],
    [(16.5, 17.1), log(40, 400), log(200, 3000), (-0.5, 0.2), (20, 60)],
    np.sqrt,
)
def fermi_edge(energy, edge, kelvin, height, slope, level):
    filled = special.expit((edge - energy) / (BOLTZMANN * kelvin))
    return level + height * (1 + slope * (energy - edge)) * filled


@family(
    lambda random: 10 ** random.uniform(2, 6.5, 50),
    {
        "scale": log(1e-16, 1e-4),
        **{"first": log(10, 1e7), "second": log(10, 1e7)},
        **{"early": (-1, 6), "middle": (-1, 6), "late": (-1, 6)},
    },
    [log(1e-11, 1e-9), log(300, 1500), log(2e4, 3e5), (2, 3.5), (0.2, 0.8), (1.2, 2)],
    relative(0.12),
)
def afterglow_breaks(t, scale, first, second, early, middle, late):
    bends = np.maximum(t[:, None] / [first, second], 1) ** [early - middle, middle - late]
    return scale * (t / first) ** -early * bends.prod(axis=1)


@family(
    np.linspace(283, 368, 86),
    [(273, 400), (10, 2000)] + [(-100, 100), (-1, 1)] * 2,
    [(310, 350), (150, 600), (-25, -12), (0, 0.05), (-6, -2), (-0.03, 0.01)],
    0.35,
)
def protein_melting(kelvin, middle, heat, folded, folded_slope, unfolded, unfolded_slope):
    share, above = special.expit(heat / GAS * (1 / middle - 1 / kelvin)), kelvin - 298
    before, after = folded + folded_slope * above, unfolded + unfolded_slope * above
    return before + share * (after - before)


@family(
    unsorted(-10, 35, 36),
    [(0, 1e4), (-10, 35), (0, 500), (-10, 35), (0, 500)],
    [(200, 600), (5, 14), (10, 40), (18, 27), (15, 60)],
    25.0,
)
def heating_and_cooling(celsius, base, cold, heating, warm, cooling):
    return base + heating * np.maximum(cold - celsius, 0) + cooling * np.maximum(celsius - warm, 0)


@family(
    np.linspace(0, 50, 250),
    [(-100, 100), (0, 30), (0.01, 20), (0.01, 3), (-50, 50)],
    [(1, 5), (3, 20), log(0.4, 4), (0.08, 0.6), (-5, 5)],
    0.15,
)
def delayed_step_response(t, gain, delay, frequency, damping, level):
    phase, root = frequency * np.maximum(t - delay, 0), np.sqrt(damping**2 - 1 + 1e-20j)
    slow, fast = np.exp((root - damping) * phase), np.exp((-root - damping) * phase)
    return level + gain * (1 - (slow + fast + damping / root * (slow - fast)).real / 2)


# Kinetics.


@family(
    np.linspace(0, 25, 256),
    [(0, 25), (0.02, 2), (0, 1000)] + [(0.05, 50), (0, 1e6)] * 2,
    [(1.5, 4), (0.08, 0.2), (10, 30), (0.3, 0.9), log(2e3, 2e4), (2, 5), log(1e3, 1e4)],
    np.sqrt,
)
def fluorescence_lifetimes(t, start, width, level, *decays):
    life, height = columns(decays, 2)
    return level + blurred_decay(t[:, None] - start, width, life) @ height


@family(
    np.array([0.25, 0.5, 1, 1.1, 1.25, 1.5, 2, 3, 4, 6, 8, 12, 24, 36]),
    {name: log(1e-3, 1e4) for name in ("clearance", "central", "exchange", "outer")},
    [log(2, 8), log(5, 20), log(4, 20), log(25, 100)],
    relative(0.08, 0.005),
)
def two_compartment_infusion(t, clearance, central, exchange, outer):
    """100 mg over one hour."""
    back = exchange / outer
    total, product = (clearance + exchange) / central + back, clearance / central * back
    fast = (total + np.sqrt(total**2 - 4 * product)) / 2
    rates = np.array([fast, product / fast])
    shares = (rates - back) / (rates - rates[::-1]) / rates
    filled = -np.expm1(-rates * np.minimum(t, 1)[:, None])
    return 100 / central * (filled * np.exp(-rates * np.maximum(t - 1, 0)[:, None])) @ shares


@family(
    np.geomspace(1e-7, 1, 140),
    {
        **{name: log(1e-2, 1e9) for name in ("first", "second", "third")},
        **dict.fromkeys(("a", "b", "c"), (-1, 1)),
    },
    [log(1e5, 1e6), log(2e3, 2e4), log(20, 300), (0.02, 0.06), (-0.05, -0.01), (0.01, 0.08)],
    0.0015,
)
def photocycle(t, first, second, third, a, b, c):
    """Three intermediates, each of which turns into the next."""
    one, two, three = np.exp(-np.outer([first, second, third], t))
    early, late = (one - two) / (second - first), (two - three) / (third - second)
    return a * one + b * first * early + c * first * second * (early - late) / (third - first)


@family(
    np.linspace(0, 48, 17),
    [(0, 15), (0, 30), (0.01, 5), (0, 40)],
    [(5, 9), (17, 22), (0.5, 1.5), (3, 14)],
    0.25,
)
def baranyi_growth(t, start, top, rate, lag):
    """The logarithm of a count of bacteria."""
    grown = np.logaddexp(rate * (t - lag), np.log1p(1e-12 - np.exp(-rate * lag)))
    return top - np.log1p(np.expm1(top - start) * np.exp(-grown))


@family(
    np.array(np.meshgrid(np.linspace(0, 600, 80), [3e-9, 3e-8, 3e-7])).reshape(2, -1),
    {"on": log(1, 1e10), "off": log(1e-7, 10), "top": (0, 1e4), "bulk": (-1e9, 1e9)},
    [log(3e4, 2e6), log(5e-4, 3e-2), (30, 200), (0, 3e7)],
    0.8,
)
def sensorgrams(x, on, off, top, bulk):
    """Binding at three concentrations for 240 seconds, and then a wash."""
    t, dose = x
    rate = on * dose + off
    bound = top * on * dose / rate * -np.expm1(-rate * np.minimum(t, 240))
    return bound * np.exp(-off * np.maximum(t - 240, 0)) + bulk * dose * (t < 240)


@family(
    np.array([100.0, 1100, 2100, 180, 1180, 2180, 260, 3100, 4100]),
    [(0, 1e5), (1, 3), (1, 1e4)],
    [(200, 2000), (1.7, 2), log(250, 1800)],
    12.0,
)
def inversion_recovery(t, height, inversion, life):
    """A scanner keeps only the magnitude."""
    return np.abs(height * (1 - inversion * np.exp(-t / life)))


@family(
    np.geomspace(2e-7, 1, 160),
    {
        "molecules": log(1e-3, 1e4),
        **{"fast": log(1e-7, 10), "slow": log(1e-7, 10), "share": (0, 1)},
        **{"dark": (0, 2), "blink": log(1e-8, 1e-2)},
    },
    [log(1, 10), log(4e-5, 2e-4), log(2e-3, 2e-2), (0.2, 0.7), (0.1, 0.4), log(1e-6, 6e-6)],
    relative(0.015, 0.001),
)
def correlation_spectroscopy(lag, molecules, fast, slow, share, dark, blink):
    ratio = lag[:, None] / [fast, slow]
    diffusion = 1 / ((1 + ratio) * np.sqrt(1 + ratio / 25)) @ [1 - share, share]
    return (1 + dark * np.exp(-lag / blink)) * diffusion / molecules


@family(
    np.array([1.0, 2, 3, 5, 7, 10]),
    {"demand": (0, 1e12), "rate": (0, 1e3)},
    [(100, 400), (0.15, 0.9)],
    8.0,
)
def oxygen_demand(day, demand, rate):
    return -demand * np.expm1(-rate * day)


# Dose, response and binding.


@family(
    np.repeat(np.geomspace(1e-3, 100, 9), 3),
    {
        **{"low": (-50, 200), "high": (0, 500), "boost": log(1e-3, 1e6)},
        **{"half": log(1e-6, 1e5), "steepness": (1, 10)},
    },
    [(0, 15), (90, 110), log(60, 200), log(0.4, 2), (1.6, 3.5)],
    4.0,
)
def hormesis(dose, low, high, boost, half, steepness):
    return low + (high - low + boost * dose) / (1 + (dose / half) ** steepness)


@family(
    2000 / 3.0 ** np.arange(9),
    {
        **{"blank": (-1, 5), "top": (0, 20), "middle": log(1e-4, 1e7)},
        **{"steepness": (0.1, 10), "asymmetry": log(0.02, 50)},
    },
    [(0.03, 0.15), (2, 3.5), log(10, 150), (0.9, 1.8), log(0.4, 2.5)],
    relative(0.03, 0.005),
)
def immunoassay(dose, blank, top, middle, steepness, asymmetry):
    return top + (blank - top) / (1 + (dose / middle) ** steepness) ** asymmetry


@family(
    np.linspace(0.1, 2.8, 22),
    {"sites": (0.1, 10), "constant": log(1e-12, 0.1), "heat": (-500, 500), "level": (-20, 20)},
    [(0.7, 1.6), log(3e-8, 3e-6), (-70, -15), (-1, 1)],
    0.7,
)
def titration_calorimetry(ratio, sites, constant, heat, level):
    """The heat of each injection into 20 micromolar protein."""
    filled, weak = ratio / sites, constant / (20e-6 * sites)
    root = np.sqrt((1 + filled + weak) ** 2 - 4 * filled)
    return level + heat / 2 * (1 + (1 - filled - weak) / root)


@family(
    np.array(np.meshgrid(np.geomspace(1, 3000, 8), [0, 2, 10, 50])).reshape(2, -1),
    {name: log(1e-5, 1e7) for name in ("top", "half", "excess", "competitive", "uncompetitive")},
    [log(5, 500), log(10, 80), log(300, 3000), log(1, 15), log(10, 100)],
    relative(0.05),
)
def inhibited_enzyme(x, top, half, excess, competitive, uncompetitive):
    substrate, inhibitor = x
    free, bound = 1 + inhibitor / competitive, 1 + inhibitor / uncompetitive + substrate / excess
    return top * substrate / (half * free + substrate * bound)


@family(
    unsorted(1, 13, 45),
    [(0, 14)] * 3 + [(0, 5)] * 4,
    [(2.5, 4), (5.5, 7.5), (9, 11.5), (0.1, 0.4), (0.6, 1.2), (0.2, 0.5), (0.7, 1.5)],
    0.015,
)
def triprotic_acid(ph, first, second, third, *absorbances):
    exponents = ph[:, None] * np.arange(4) - np.cumsum([0, first, second, third])
    return special.softmax(np.log(10) * exponents, axis=1) @ absorbances


@family(
    np.linspace(0.02, 0.98, 14),
    [(0, 1e6), (0, 1e5), (0, 1)],
    [(3, 12), log(4, 60), (0.65, 0.92)],
    relative(0.03, 0.05),
)
def moisture_sorption(activity, layer, energy, decay):
    scaled = decay * activity
    return layer * energy * scaled / ((1 - scaled) * (1 + (energy - 1) * scaled))


# Complex impedance. The frequencies are in hertz.


@family(
    np.geomspace(1e5, 0.003, 70),
    {
        **{"coil": log(1e-10, 1e-3), "series": log(1e-5, 100), "transfer": log(1e-5, 100)},
        **{"layer": log(1e-6, 1e3), "power": (0.4, 1)},
        **{"diffusion": log(1e-5, 100), "transit": log(1e-3, 1e5)},
    },
    [
        *[log(5e-8, 5e-7), (0.01, 0.05), (0.01, 0.06)],
        *[log(0.1, 3), (0.65, 0.95), (0.02, 0.1), log(10, 100)],
    ],
    relative(0.005),
)
def battery_cell(frequency, coil, series, transfer, layer, power, diffusion, transit):
    s = 1j * TURN * frequency
    root = np.sqrt(s * transit)
    branch = transfer + diffusion / (root * np.tanh(root))
    return s * coil + series + 1 / (layer * s**power + 1 / branch)


@family(
    np.geomspace(1e5, 0.01, 57),
    {
        **{name: log(0.1, 1e12) for name in ("solution", "pores", "transfer")},
        **{name: log(1e-13, 0.1) for name in ("coat", "layer")},
        "power": (0.4, 1),
    },
    [(30, 200), log(3e3, 1e5), log(3e5, 1e7), log(5e-10, 1e-8), log(2e-7, 5e-6), (0.7, 0.95)],
    relative(0.02),
)
def corroding_coat(frequency, solution, pores, transfer, coat, layer, power):
    s = 1j * TURN * frequency
    return solution + 1 / (s * coat + 1 / (pores + 1 / (layer * s**power + 1 / transfer)))


@family(
    np.geomspace(0.01, 1e7, 73),
    {
        **{"limit": (1, 100), "strength": (0, 1000), "life": log(1e-12, 1e3)},
        **{"breadth": (0.1, 1), "skew": (0.1, 1), "conduction": log(1e-8, 1e6)},
        **{"weak": (0, 1000), "weak_life": log(1e-12, 1e3)},
    },
    [
        *[(2, 4), (4, 30), log(1e-4, 1e-2), (0.6, 0.95)],
        *[(0.4, 0.9), log(0.1, 10), (0.5, 2), log(1e-7, 2e-6)],
    ],
    relative(0.01),
)
def dielectric_loss(frequency, limit, strength, life, breadth, skew, conduction, weak, weak_life):
    s = 1j * TURN * frequency
    main = strength / (1 + (s * life) ** breadth) ** skew
    return limit + main + weak / (1 + s * weak_life) + conduction / s


@family(
    np.linspace(4.98e6, 5.02e6, 400),
    {
        **{"resonance": (4.98e6, 5.02e6), "quality": log(100, 1e7)},
        **{"resistance": log(0.1, 1e5), "shunt": log(1e-14, 1e-8)},
    },
    [(4.985e6, 5.01e6), log(4e3, 3e4), log(20, 200), log(3e-12, 3e-11)],
    relative(0.03),
)
def quartz_crystal(frequency, resonance, quality, resistance, shunt):
    motion = resistance * (1 + 1j * quality * (frequency / resonance - resonance / frequency))
    return 1 / (1 / motion + 1j * TURN * frequency * shunt)


@family(
    np.linspace(-1e7, 1e7, 300),
    {
        **{"gain": (0, 10), "phase": PHASE, "delay": (0, 1e-6), "at": (-1e7, 1e7)},
        **{"width": log(1e3, 1e7), "depth": (0, 1.5), "tilt": (-1.5, 1.5)},
    },
    [(0.5, 2), PHASE, (3e-8, 4e-7), (-7e6, 7e6), log(8e4, 6e5), (0.3, 0.9), (-0.6, 0.6)],
    0.04,
)
def notch_with_cable(detuning, gain, phase, delay, at, width, depth, tilt):
    notch = 1 - depth * np.exp(1j * tilt) / (1 + 1j * (detuning - at) / width)
    return gain * np.exp(1j * (phase - TURN * detuning * delay)) * notch


# Spots in two dimensions.


@family(
    pixels(15),
    [(-1, 15), (-1, 15), (0, 1e5), (0.4, 5), (0, 500)],
    [(2, 12), (2, 12), (130, 260), (0.9, 1.4), (15, 25)],
    np.sqrt,
)
def dim_molecule(xy, row, column, photons, width, level):
    away = xy - [[row], [column]]
    shares = special.ndtr((away + 0.5) / width) - special.ndtr((away - 0.5) / width)
    return level + photons * shares.prod(axis=0)


@family(
    pixels(20),
    [(0, 1e4), (0.5, 10), (1.1, 10)] + [(0, 19), (0, 19), (0, 1e6)] * 2,
    [
        *[(100, 400), (1.8, 3), (2, 4), (8, 10), (8, 11), log(3e3, 3e4)],
        *[(11, 15), (5, 14), log(200, 3e3)],
    ],
    np.sqrt,
)
def double_star(xy, sky, width, wings, *stars):
    row, column, height = columns(stars, 3)
    squared = (xy[0][:, None] - row) ** 2 + (xy[1][:, None] - column) ** 2
    return sky + (1 + squared / width**2) ** -wings @ height


@family(
    pixels(20),
    [(0, 19), (0, 19), (0, np.pi), (0.1, 1), (0.5, 30), (0.3, 6), (0, 1e4), (-100, 100)],
    [(7, 12), (7, 12), (0, np.pi), (0.3, 0.8), (2.5, 6), (0.7, 3), (10, 50), (-5, 5)],
    2.5,
)
def tilted_galaxy(xy, row, column, angle, flatness, radius, index, brightness, sky):
    along, across = turned(xy, row, column, angle)
    # The core is softened, as by the pixels.
    scaled = np.sqrt(along**2 + (across / flatness) ** 2 + 0.25) / radius
    return sky + brightness * np.exp((1 / 3 - 2 * index) * (scaled ** (1 / index) - 1))


@family(
    pixels(20),
    [(0, 19), (0, 19), (0.5, 20), (0, 10), (0.5, 12), (0.5, 12), (0, 10), (-1, 1)],
    [(7, 12), (7, 12), (4, 7), (0.2, 0.7), (1.8, 3), (2.5, 5), (0.6, 2), (-0.05, 0.05)],
    0.04,
)
def condensate(xy, row, column, width, thermal, short, long, condensed, level):
    down, across = xy[0] - row, xy[1] - column
    core = np.maximum(1 - (down / short) ** 2 - (across / long) ** 2, 0) ** 1.5
    return level + thermal * gauss(np.hypot(down, across) / width) + condensed * core


@family(
    pixels(20),
    [(0, 19), (0, 19), (0, np.pi), (0.5, 10), (0.5, 10), (0.02, 0.5), PHASE, (0, 10)],
    [(6, 13), (6, 13), (0, np.pi), (1.5, 3), (2, 4.5), (0.12, 0.35), PHASE, (0.8, 2)],
    0.2,
)
def receptive_field(xy, row, column, angle, width, length, frequency, phase, height):
    along, across = turned(xy, row, column, angle)
    envelope = gauss(along / width) * gauss(across / length)
    return height * envelope * np.cos(TURN * frequency * along + phase)


@family(
    lambda random: random.uniform(0, 20, (2, 250)),
    [(0, 20), (0, 20), (0.2, 15), (-1e5, 1e5), (-1e5, 1e5), (-1e5, 1e5), (-500, 500)],
    [(4, 16), (4, 16), (1.2, 3), (-400, 400), (-400, 400), (200, 800), (-50, 50)],
    2.0,
)
def buried_dipole(xy, east, north, depth, eastward, northward, upward, level):
    """The vertical magnetic field at scattered stations."""
    one, other = xy[0] - east, xy[1] - north
    squared = one**2 + other**2 + depth**2
    along = eastward * one + northward * other + upward * depth
    return level + (3 * along * depth / squared - upward) / squared**1.5
