"""What counts.py compiles, and answers.py runs."""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jecga
from jecga import problems

PRESETS = "sod fhh fwh ev-fhh dev-fhh ev-sod dev-sod simple mixture discrete auto".split()  # noqa: SIM905
PARALLEL = jecga.preset("auto", parallel=128)


def rastrigin(x):
    """As a user would write it."""
    return jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x) + 10)


TIMES = np.linspace(0, 10, 64)
RINGING_BOUNDS = [(0.5, 3), (0.5, 8), (-3.2, 3.2), (0, 0.3), (-1, 1)]


def ringing(times, height, frequency, phase, decay, level):
    return height * jnp.exp(-decay * times) * jnp.sin(frequency * times + phase) + level


def plain(dim=10, **keywords):
    return jecga.Problem(rastrigin, -5.12, 5.12, dim=dim, optimum=0, **keywords)


def constrained(dim=10):
    return plain(dim, inequalities=lambda x: 1 - x[:3], equalities=lambda x: x[0] * x[-1] - 2)


def repaired_and_noisy(dim=10):
    def noisy(x, key):
        return rastrigin(x) + jax.random.normal(key)

    return jecga.Problem(noisy, -5, 5, dim=dim, noise=True, repair=lambda x: x - x.mean())


def whole(dim=14, **keywords):
    return jecga.Problem(rastrigin, -3, 3, dim=dim, integer=True, **keywords)


def named():
    def loss(v):
        return jnp.log(v["rate"]) ** 2 + (v["layers"] - 3) ** 2 + v["width"] + rastrigin(v["w"])

    variables = {
        "rate": jecga.Real(1e-5, 10, log=True),
        "layers": jecga.Integer(1, 8),
        "width": jecga.Choice([16, 64, 256]),
        "w": jecga.Real(-1, 1, shape=(4,)),
    }
    return jecga.Problem(loss, variables=variables)


def data_sets(samples=50):
    times = np.linspace(0, 3, samples)

    def misfit(x, measured):
        return jnp.sum((x[0] * jnp.sin(x[1] * times + x[2]) - measured) ** 2)

    problem = jecga.Problem(misfit, 0, 5, dim=3, args=(times,))
    return problem.with_args(np.tile(times, (256, 1)), in_axes=0)


def in_own_process(function, *arguments):
    """A compiler may abort, and that must fail one case only."""
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


class Case(NamedTuple):
    problem: Callable[[], jecga.Problem] = plain
    algorithm: Any = "auto"
    width: int = 256
    precision: str = "float64"
    budget: int | None = None
    ask_tell: bool = False  # one step of `AskTell` on the problem's box, in place of `run_batch`


CASES = {name: Case(algorithm=name) for name in PRESETS}
for search in "both", "lbfgs":
    CASES[f"sod/{search}"] = Case(algorithm=jecga.preset("sod", local_search=search))
for name, algorithm in {"sod": "sod", "auto": "auto", "parallel": PARALLEL}.items():
    case = partial(Case, algorithm=algorithm)
    CASES |= {
        f"{name}/alone": case(width=1),
        f"{name}/float32": case(precision="float32"),
        f"{name}/2": case(partial(plain, 2)),
        f"{name}/100": case(partial(plain, 100)),
        f"{name}/1000": case(partial(plain, 1000)),
        f"{name}/cec2005-f9": case(partial(problems.get, "cec2005/f9", 10)),
        f"{name}/cec2005-f24": case(partial(problems.get, "cec2005/f24", 30)),
        f"{name}/dispatch40": case(partial(problems.get, "dispatch40")),
        f"{name}/dispatch15-alone": case(partial(problems.get, "dispatch15"), width=1),
        f"{name}/constraints": case(constrained),
        f"{name}/repair-noise": case(repaired_and_noisy),
        f"{name}/integers": case(whole),
        f"{name}/integer-total": case(partial(whole, equalities=lambda x: x.sum() - 5)),
        f"{name}/named": case(named),
        f"{name}/data-sets": case(data_sets),
        f"{name}/data-sets-heavy": case(partial(data_sets, 20_000)),
        f"{name}/ask-tell": case(ask_tell=True),
        f"{name}/ask-tell-alone-float32": case(width=1, precision="float32", ask_tell=True),
    }
CASES |= {
    "parallel": Case(algorithm=PARALLEL),
    "fit": Case(),  # of `ringing`
    "parallel/4096": Case(algorithm=jecga.preset("auto", parallel=4096)),
    "simple/rdp": Case(partial(problems.rdp, 30), jecga.preset("simple", population_size=4000)),
    "mixture/rdp-alone-float32": Case(partial(problems.rdp, 30), "mixture", 1, "float32"),
    "auto/rdp": Case(partial(problems.rdp, 30)),
    "auto/small-budget": Case(budget=500),
    "auto/named-small-budget": Case(named, budget=100),
    "auto/200-alone": Case(partial(plain, 200), width=1),
    "auto/200-float32": Case(partial(plain, 200), precision="float32"),
    "auto/200-constraints": Case(partial(constrained, 200)),
    "auto/200-repair-noise": Case(partial(repaired_and_noisy, 200)),
    "auto/dispatch140": Case(partial(problems.get, "dispatch140")),
    "auto/1000-ask-tell": Case(partial(plain, 1000), ask_tell=True),
}
