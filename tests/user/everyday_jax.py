"""What users' objectives are made of, and ways to look at each."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, nn, random
from jax.experimental import checkify, io_callback, sparse
from jax.experimental.ode import odeint
from jax.scipy import fft, integrate, linalg, ndimage, signal, special, stats
from jax.scipy.interpolate import RegularGridInterpolator
from jax.scipy.sparse.linalg import cg
from jax.scipy.spatial.transform import Rotation

from jecga import InputError, Problem
from jecga._kernels import jaxprs
from jecga._user.problem import overruns

DIM = 4
POINTS = np.array([[0.3, 0.8, 0.55, 0.15], [0.9, 0.25, 0.4, 0.7]])
GRID, ORDER = np.linspace(0, 1, DIM), np.array([2, 0, 3, 1])
KEYS, REFERENCE = random.split(random.key(0)), jax.new_ref(jnp.arange(4.0))


def square(x):
    """Symmetric and positive definite."""
    return jnp.outer(x, x) + np.diag([1.0, 2, 3, 4])


def whole(x):
    """From 0 to 3."""
    return (3.9 * x).astype(int)


def key(x, impl=None):
    return random.fold_in(random.key(0, impl=impl), whole(x)[0])


def on_host(function, like, *arguments):
    return jax.pure_callback(function, like, *arguments, vmap_method="sequential")


@jax.custom_jvp
def own_jvp(x):
    return jnp.sin(x) * jnp.arange(4.0)


@jax.custom_vjp
def own_vjp(x):
    return jnp.cos(x) * jnp.arange(4.0)


@jax.custom_batching.custom_vmap
def own_vmap(x):
    return 2 * x


own_jvp.defjvps(lambda tangent, _, x: tangent * jnp.cos(x))
own_vjp.defvjp(lambda x: (own_vjp(x), x), lambda x, cotangent: (-cotangent * jnp.sin(x),))
own_vmap.def_vmap(lambda _, batched, x: (x + x, batched[0]))


def in_a_reference(x):
    reference = jax.new_ref(x)
    reference[1] += reference[0]
    return reference[...]


def checked(x):
    checkify.check(x[0] >= 0, "negative")
    return x


def runge_kutta(x):
    def step(y, t):
        return y + 0.1 * (jnp.sin(t) - x * (y - 0.05 * x * y)), y[0]

    return lax.scan(step, jnp.ones(DIM), jnp.linspace(0, 1, 10))


# Each takes a point of the unit cube, and returns arrays of any kind.
EVERYDAY = {
    # Ranges
    "linspace": lambda x: x * jnp.linspace(0, 3, 4),
    "linspace between variables": lambda x: jnp.linspace(x[0], x[1], 5, endpoint=False),
    "arange of floats": lambda x: x * jnp.arange(4.0),
    "arange with a step": lambda x: x * jnp.arange(0, 1, 0.25),
    "arange of millions": lambda x: x * jnp.arange(1_100_000)[-4:],
    "logspace": lambda x: x * jnp.logspace(0, 1, 4),
    "geomspace": lambda x: x * jnp.geomspace(1, 8, 4),
    "meshgrid": lambda x: jnp.meshgrid(x, jnp.arange(2.0)),
    "mgrid": lambda x: x * jnp.mgrid[0:1:3j, 0:4][0],
    "indices": lambda x: x * jnp.indices((2, 4), float),
    "eye": lambda x: jnp.eye(4, k=1) @ x,
    "tri": lambda x: jnp.tri(4) @ x,
    "vander": lambda x: jnp.vander(x, 3),
    "hanning": lambda x: x * jnp.hanning(4),
    "kaiser": lambda x: x * jnp.kaiser(4, 2.0),
    "fromfunction": lambda x: x * jnp.fromfunction(lambda i, j: i + j, (2, 4)),
    # Arithmetic
    "trigonometry": lambda x: jnp.sin(x) + jnp.cos(x) * jnp.tanh(x),
    "inverse trigonometry": lambda x: jnp.arctan2(x, 1 - x) + jnp.arcsin(x) + jnp.arcsinh(x),
    "exp and log": lambda x: jnp.exp(x) + jnp.log(x) + jnp.sqrt(x),
    "expm1 and log1p": lambda x: jnp.expm1(x) + jnp.log1p(x) + jnp.logaddexp(x, 1),
    "powers": lambda x: x**x + x**-2 + 2**x + whole(x) ** 2 + x ** whole(x),
    "rounding": lambda x: jnp.round(x * 7, 1) + jnp.floor(x * 7) + jnp.ceil(x * 7),
    "rounding away": lambda x: lax.round(x * 7) + jnp.trunc(x * 7) + jnp.sign(x - 0.5),
    "divmod": lambda x: (divmod(x, 0.17), divmod(whole(x) - 2, 3)),
    "clip": lambda x: jnp.clip(x, 0.2, 0.6) + lax.clamp(0.2, x, 0.6),
    "hypot": lambda x: jnp.hypot(x, 2),
    "sinc": jnp.sinc,
    "frexp": lambda x: jnp.ldexp(*jnp.frexp(x)),
    "nan_to_num": lambda x: jnp.nan_to_num(jnp.log(x - 0.5), nan=1.0),
    "isclose": lambda x: jnp.isclose(x, 0.3) ^ jnp.isfinite(x),
    "gcd": lambda x: jnp.gcd(whole(x), 6),
    "bits": lambda x: (whole(x) << 2 | 1) & ~whole(x) ^ jnp.bitwise_count(whole(x)),
    "packbits": lambda x: jnp.unpackbits(jnp.packbits(x > 0.5)),
    "a view as words": lambda x: x.view(np.uint32) % 7,
    "a view of words": lambda x: jnp.stack([whole(x)] * 2, 1).astype(np.uint32).view(np.int64) % 7,
    "single precision": lambda x: x.astype(np.float32) * 2,
    "half precision": lambda x: (x.astype(np.float16), x.astype(jnp.bfloat16)),
    "small integers": lambda x: whole(x).astype(np.int8) + jnp.arange(4, dtype=np.uint8),
    "infinity as an integer": lambda x: x[jnp.minimum(jnp.full(2, np.inf).astype(int), 3)],
    # Reductions
    "sum and prod": lambda x: x.sum() + x.prod() + x.max() - x.min(),
    "sum where": lambda x: x.sum(where=x > 0.3),
    "all and any": lambda x: ((x > 0.2).all(), (x > 0.8).any(), jnp.count_nonzero(x > 0.5)),
    "argmax": lambda x: (x.argmax(), square(x).argmin(axis=0)),
    "std": lambda x: x.mean() + x.std(ddof=1),
    "average": lambda x: jnp.average(x, weights=jnp.arange(4.0)),
    "median": jnp.median,
    "quantile": lambda x: jnp.quantile(x, np.array([0, 0.3, 1])),
    "nanmedian": lambda x: jnp.nanmedian(x) + jnp.nanmean(x),
    "cumsum": lambda x: jnp.cumsum(x) + jnp.cumprod(x) + lax.cummax(x),
    "cov": lambda x: jnp.cov(square(x)) + jnp.corrcoef(square(x)),
    "diff": lambda x: jnp.diff(x, prepend=0.0) + jnp.gradient(x),
    "trapezoid": lambda x: jnp.trapezoid(x, jnp.linspace(0, 1, 4)) + integrate.trapezoid(x),
    "unwrap": lambda x: jnp.unwrap(9 * x),
    "histogram": lambda x: jnp.histogram(x, 3, (0, 1)),
    "histogram2d": lambda x: jnp.histogram2d(x, x**2, 2),
    "bincount": lambda x: jnp.bincount(whole(x), x, length=4),
    "a ufunc's accumulate": lambda x: jnp.frompyfunc(jnp.hypot, 2, 1).accumulate(x),
    # Shapes
    "stack": lambda x: (jnp.stack([x, x**2]).T, jnp.concatenate([x, GRID]), jnp.r_[x, 0:3]),
    "unpacking": lambda x: [*x, *jnp.split(x, 2)],
    "tile": lambda x: (jnp.tile(x, 2), jnp.repeat(x, 2)),
    "repeat unevenly": lambda x: jnp.repeat(x, ORDER, total_repeat_length=8),
    "roll": lambda x: jnp.roll(x, 5) * jnp.roll(x, whole(x)[0]),
    "flip": lambda x: (x[::-1], jnp.rot90(square(x))),
    "strides": lambda x: x[::2] * x[1::2],
    "pad": lambda x: (jnp.pad(x, 2), lax.pad(x, 0.5, [(-1, 2, 1)])),
    "pad by modes": lambda x: [jnp.pad(x, 5, mode) for mode in ("reflect", "wrap", "linear_ramp")],
    "diag": lambda x: (jnp.diag(x, 1), jnp.diag(square(x), -1), jnp.trace(square(x))),
    "triu": lambda x: (jnp.triu(square(x)), square(x)[jnp.triu_indices(4, 1)]),
    "block": lambda x: jnp.block([[square(x), x[:, None]]]),
    "insert": lambda x: (jnp.insert(x, 4, 0.5), jnp.delete(x, 1), jnp.resize(x, 7)),
    "empty": lambda x: (x[:0].sum(), jnp.concatenate([x[4:], x]), jnp.arange(0.0)),
    "empty indices": lambda x: x[np.zeros(0, int)].sum() + x.at[jnp.arange(0)].set(1),
    "empty products": lambda x: jnp.zeros((2, 0)) @ x[:0] + x[:0].prod(),
    "empty factors": lambda x: jnp.linalg.cholesky(square(x)[:0, :0]).sum() + x,
    # Indices
    "fixed indices": lambda x: x[ORDER] * x[-1] * x[jnp.arange(4) - 1],
    "indices from floats": lambda x: x[jnp.linspace(0, 3, 7).astype(int)],
    "indices that wrap": lambda x: x[(jnp.arange(4) + 1) % 4],
    "clipped indices": lambda x: x[jnp.clip(jnp.arange(4) + 2, 0, 3)],
    "indices that overflow": lambda x: x[jnp.arange(4, dtype=np.uint8) * 128 * 2],
    "a table": lambda x: jnp.asarray(GRID)[whole(x)] + jnp.asarray(GRID)[whole(x)[0]],
    "a guarded table": lambda x: jnp.where(x < 0.5, jnp.asarray(GRID)[(8 * x).astype(int)], 1),
    "two axes": lambda x: (square(x)[whole(x), ORDER], square(x)[jnp.ix_(ORDER[:2], ORDER)]),
    "a fixed mask": lambda x: x[GRID > 0.5],
    "take": lambda x: [jnp.take(x, ORDER + 2, mode=mode) for mode in ("clip", "wrap")],
    "take and fill": lambda x: x.at[ORDER + 2].get(mode="fill", fill_value=0),
    "take_along_axis": lambda x: jnp.take_along_axis(square(x), whole(x)[:, None], 1),
    "dynamic_slice": lambda x: (
        lax.dynamic_slice(x, [3], [2]) + lax.dynamic_slice(x, whole(x)[:1], [2])
    ),
    "windows": lambda x: jax.vmap(lambda i: lax.dynamic_slice(x, [i], [2]))(jnp.arange(6)),
    "dynamic_update_slice": lambda x: lax.dynamic_update_slice(x, x[:2], [3]),
    "set": lambda x: x.at[0].set(1).at[9].set(2, mode="drop").at[whole(x)[0]].mul(3),
    "scatters": lambda x: x.at[whole(x)].add(x) + x.at[whole(x)].max(x[0]),
    "segment_sum": lambda x: jax.ops.segment_sum(x, ORDER // 2, 2),
    "where": lambda x: jnp.where(x > 0.5, x, jnp.arange(4.0)),
    "select": lambda x: jnp.select([x < 0.3, x < 0.6], [x, -x], 2.0),
    "piecewise": lambda x: jnp.piecewise(x, [x < 0.5], [jnp.sin, 1.0]),
    "choose": lambda x: jnp.choose(whole(x), [x, -x], mode="clip"),
    "nonzero": lambda x: x[jnp.nonzero(x > 0.5, size=3)[0]],
    "compress": lambda x: jnp.compress(x > 0.5, x, size=3),
    "unravel_index": lambda x: jnp.unravel_index(square(x).argmin(), (4, 4)),
    # Order
    "sort": lambda x: (jnp.sort(x), x[jnp.argsort(-x)]),
    "lexsort": lambda x: jnp.lexsort((x, whole(x))),
    "top_k": lambda x: (lax.top_k(x, 2), jnp.partition(x, 2)),
    "unique": lambda x: jnp.unique(whole(x), return_counts=True, size=4),
    "isin": lambda x: jnp.isin(whole(x), ORDER[:2]),
    "searchsorted": lambda x: [jnp.searchsorted(GRID, x, method=m) for m in ("scan", "sort")],
    "digitize": lambda x: jnp.digitize(x, jnp.linspace(0, 1, 5)),
    "interp": lambda x: jnp.interp(x, jnp.linspace(0, 1, 4), x**2),
    "periodic interp": lambda x: jnp.interp(jnp.arange(3.0), GRID, x, period=1.5),
    "a grid's interpolator": lambda x: RegularGridInterpolator((GRID, GRID), square(x))(x[:2]),
    "map_coordinates": lambda x: ndimage.map_coordinates(x, [jnp.linspace(-1, 5, 7)], 1),
    "resize an image": lambda x: jax.image.resize(square(x), (3, 6), "cubic"),
    # Products and factors
    "dot": lambda x: x @ x + x @ square(x) + square(x) @ x,
    "matmul": lambda x: square(x) @ square(x).T,
    "matmul with a precision": lambda x: jnp.matmul(square(x), x, precision="highest"),
    "matmul of integers": lambda x: whole(x) @ np.outer(ORDER, ORDER),
    "einsum": lambda x: jnp.einsum("i,ij,kj->k", x, square(x), square(x)),
    "kron": lambda x: (jnp.kron(x, x), jnp.cross(x[:3], x[1:])),
    "norm": lambda x: jnp.linalg.norm(x) + jnp.linalg.norm(x, 1),
    "polyval": lambda x: jnp.polyval(x, jnp.linspace(0, 1, 3)),
    "polyfit": lambda x: jnp.polyfit(jnp.arange(4.0), x, 2),
    "polyder": lambda x: jnp.polyint(jnp.polyder(x)),
    "roots": lambda x: abs(jnp.roots(x, strip_zeros=False)).sum(),
    "solve": lambda x: jnp.linalg.solve(square(x), x) + jnp.linalg.inv(square(x)),
    "det": lambda x: (jnp.linalg.det(square(x)), jnp.linalg.slogdet(square(x), method="qr")),
    "cholesky": lambda x: linalg.cho_solve(linalg.cho_factor(square(x)), x),
    "lu": lambda x: linalg.lu(square(x)),
    "qr": lambda x: (jnp.linalg.qr(square(x)[:, :2]), linalg.qr(square(x), pivoting=True)),
    "eigh": lambda x: jnp.linalg.eigvalsh(square(x)),
    "svd": lambda x: jnp.linalg.pinv(square(x)[:2]) * jnp.linalg.cond(square(x)),
    "lstsq": lambda x: jnp.linalg.lstsq(square(x)[:, :2], x)[0],
    "matrix_power": lambda x: jnp.linalg.matrix_power(square(x), 3),
    "expm": lambda x: linalg.expm(-square(x)),
    "schur": lambda x: (linalg.sqrtm(square(x)), linalg.hessenberg(square(x), calc_q=True)),
    "tridiagonal": lambda x: lax.linalg.tridiagonal(square(x)),
    "tridiagonal_solve": lambda x: lax.linalg.tridiagonal_solve(
        GRID, x + 3, GRID[::-1], x[:, None]
    ),
    "toeplitz": lambda x: (linalg.toeplitz(x), linalg.block_diag(x, x), linalg.hilbert(3)),
    "cg": lambda x: cg(square(x), x, tol=1e-12)[0],
    "a sparse matrix": lambda x: sparse.BCOO.fromdense(jnp.diag(x), nse=6) @ x,
    "a rotation": lambda x: Rotation.from_rotvec(x[:3]).apply(x[1:]),
    # Complex numbers and signals
    "complex": lambda x: jnp.angle(jnp.exp(1j * x * jnp.arange(4)).conj() + 2),
    "a complex range": lambda x: x * jnp.linspace(0, 1j, 4),
    "a complex solve": lambda x: jnp.linalg.solve(square(x) + 1j, x + 0j),
    "fft": lambda x: jnp.fft.fftshift(jnp.fft.fft(x)) * jnp.fft.fftfreq(4),
    "rfft": lambda x: jnp.fft.irfft(jnp.fft.rfft(x) * jnp.fft.rfftfreq(4)),
    "dct": lambda x: fft.dct(x),
    "convolve": lambda x: jnp.convolve(x, x[:2], "same") + jnp.correlate(x, x)[0],
    "convolve2d": lambda x: signal.convolve2d(square(x), np.ones((2, 2))),
    "fftconvolve": lambda x: signal.fftconvolve(x, x),
    "detrend": signal.detrend,
    "welch": lambda x: signal.welch(jnp.tile(x, 2), nperseg=4),
    "pooling": lambda x: lax.reduce_window(x, -np.inf, lax.max, (2,), (1,), "SAME"),
    # Special functions and distributions
    "erf": lambda x: special.erf(x) + special.erfinv(x) + special.ndtr(x),
    "ndtri": special.ndtri,
    "gamma": lambda x: special.gammaln(x) + special.digamma(x),
    "gammainc": lambda x: special.gammainc(2.0, x),
    "bessel": lambda x: special.i0(x) + special.bessel_jn(x + 1, v=1, n_iter=9)[1],
    "logsumexp": lambda x: special.logsumexp(x, b=jnp.arange(4.0)),
    "xlogy": lambda x: special.xlogy(x, x) + special.logit(x) + special.entr(x),
    "normal density": lambda x: stats.norm.logpdf(jnp.linspace(-1, 1, 4), x, 2),
    "multivariate density": lambda x: stats.multivariate_normal.logpdf(x, GRID, square(x)),
    "poisson mass": lambda x: stats.poisson.logpmf(jnp.arange(4), x),
    "rankdata": stats.rankdata,
    "kde": lambda x: stats.gaussian_kde(x)(jnp.linspace(0, 1, 3)),
    # Networks
    "relu": lambda x: nn.relu(x - 0.5) + nn.leaky_relu(x - 0.5) + nn.hard_tanh(2 * x),
    "gelu": lambda x: nn.gelu(x),
    "sigmoid": lambda x: nn.sigmoid(x) + nn.softplus(x) + nn.silu(x) + nn.elu(-x),
    "softmax": lambda x: nn.softmax(x) + nn.log_softmax(x),
    "one_hot": lambda x: nn.one_hot(whole(x), 3),
    "standardize": nn.standardize,
    "attention": lambda x: nn.dot_product_attention(*[x.reshape(2, 1, 2)] * 3, is_causal=True),
    # Keys
    "fold_in": lambda x: random.key_data(key(x)) % 7,
    "a key of another kind": lambda x: random.key_data(key(x, "rbg")) % 7,
    "keys from outside": lambda x: random.key_data(random.fold_in(KEYS[1], whole(x)[0])) % 7,
    "no keys": lambda x, keys=KEYS[:0]: jax.jit(lambda _, x: 2 * x)(keys, x),
    "a raw key": lambda x: x * random.uniform(random.PRNGKey(1), (4,)),
    "keys by index": lambda x: random.normal(random.split(key(x), 4)[whole(x)[1]]),
    "randint": lambda x: x[random.randint(key(x), (3,), 0, 4)],
    "permutation": lambda x: random.permutation(key(x), x),
    "choice": lambda x: random.choice(key(x), x, (2,), p=x / x.sum()),
    "categorical": lambda x: random.categorical(key(x), x) + random.bernoulli(key(x), x),
    # Control
    "cond": lambda x: lax.cond(x[0] > 0.5, lambda: x * jnp.arange(4.0), lambda: -x),
    "cond on a constant": lambda x: lax.cond(len(x) > 4, lambda: x[4], lambda: x[0]),
    "switch": lambda x: lax.switch(whole(x)[0], [jnp.sin, jnp.cos, jnp.exp], x),
    "while_loop": lambda x: lax.while_loop(lambda y: y.sum() < 9, lambda y: 2 * y + GRID, x),
    "fori_loop": lambda x: lax.fori_loop(0, 4, lambda i, total: total * x[i] + 1, 0.0),
    "a loop of no steps": lambda x: lax.scan(lambda total, _: (total + x[4], 0), x[0], length=0),
    "scan": runge_kutta,
    "associative_scan": lambda x: lax.associative_scan(jnp.add, x, reverse=True),
    "map": lambda x: lax.map(jnp.sin, x, batch_size=3),
    "odeint": lambda x: odeint(lambda y, _: -x * y, x, jnp.linspace(0, 1, 3)),
    "custom_root": lambda x: lax.custom_root(
        lambda y: y * y - x, x, lambda *_: x**0.5, lambda g, y: y / g(x**0)
    ),
    # Transformations
    "jit": lambda x: jax.jit(lambda y: y * GRID + jnp.arange(4.0))(x),
    "vectorize": lambda x: jnp.vectorize(jnp.dot, signature="(n),(n)->()")(square(x), x),
    "grad": jax.grad(lambda x: (x[ORDER] * jnp.sort(x)).sum()),
    "hessian": jax.hessian(lambda x: jnp.sin(x).prod()),
    "grad of a factor": jax.grad(lambda x: jnp.linalg.cholesky(square(x)).sum()),
    "grad with integers": lambda x: jax.grad(lambda y, n: y @ n, (0, 1), allow_int=True)(x, ORDER)[
        0
    ],
    "custom_jvp": lambda x: (own_jvp(x), jax.jacfwd(own_jvp)(x)),
    "custom_vjp": lambda x: (own_vjp(x), jax.jacrev(own_vjp)(x)),
    "custom_vmap": own_vmap,
    "checkpoint": jax.checkpoint(lambda x: x * jnp.linspace(0, 1, 4)),
    "grad of a checkpoint": jax.grad(jax.checkpoint(lambda x: jnp.sin(x * x).sum())),
    "stop_gradient": lambda x: lax.stop_gradient(x) + lax.optimization_barrier(x),
    "device_put": lambda x: x[jnp.minimum(*jax.device_put((jnp.arange(4), jnp.arange(4) + 1)))],
    "a token": lambda x: (jax.jit(lambda token: token)(lax.create_token()), x)[1],
    "a reference": in_a_reference,
    "a reference from outside": lambda x: x * REFERENCE[...],
    "checkify": lambda x: checkify.checkify(checked)(x)[1],
    # The host
    "pure_callback": lambda x: on_host(np.cbrt, x, x),
    "a callback on a matrix": lambda x: on_host(np.transpose, square(x), square(x) * x),
    "a callback on integers": lambda x: on_host(lambda n: n // 3, ORDER, whole(x) << 40) % 7,
    "a complex callback": lambda x: on_host(np.sqrt, x + 0j, x + 1j),
    "an empty callback": lambda x: on_host(lambda *_: np.zeros(0), x[:0], x[:0], x).sum() + x,
    "io_callback": lambda x: io_callback(np.cbrt, x, x),
    "debug.callback": lambda x: (jax.debug.callback(lambda _: None, x), x)[1],
}


def total(results):
    """One number, which every element of the results moves by a weight of its own."""
    leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(results)]
    real = [leaf.real + leaf.imag if jnp.iscomplexobj(leaf) else leaf for leaf in leaves]
    return sum((leaf.astype(float) * np.cos(range(leaf.size))).sum() for leaf in real)


def objective_of(*names):
    return lambda x: sum(total(EVERYDAY[name](x)) for name in names)


def problem_of(objective, **keywords):
    return Problem(objective, 0, 1, dim=DIM, **keywords)


def overrun_in(function, points=POINTS):
    """Return the words of the refusal, or of what is found at those points."""
    try:
        problem = problem_of(lambda x: total(function(x)))
    except InputError as error:
        return str(error)
    return " ".join(overruns(problem, points, [0] * len(points))).strip()


@functools.cache
def jitted(name):
    """So that it is traced once."""
    return jax.jit(objective_of(name))


def everything(x):
    return sum(jitted(name)(x) for name in EVERYDAY)


def program_of(name):
    return jax.make_jaxpr(jitted(name))(POINTS[0])


def names_in(program):
    return jaxprs.operations(program)


# What each callback computes. JAX's own plain call of one may round to 32 bits.
HOSTED = {
    "pure_callback": np.cbrt,
    "a callback on a matrix": lambda x: (square(x) * x).T,
    "a callback on integers": lambda x: (whole(x) << 40) // 3 % 7,
    "a complex callback": lambda x: np.sqrt(x + 1j),
    "an empty callback": lambda x: x,
    "io_callback": np.cbrt,
    "debug.callback": lambda x: x,
}
COMPILED = [name for name in EVERYDAY if name not in HOSTED]
