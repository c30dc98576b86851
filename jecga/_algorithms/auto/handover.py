"""From the end of one epoch to the start of the next, and between a Gaussian and its finish."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jecga._algorithms.auto import accounts, scales, surrogate
from jecga._algorithms.auto.accounts import LOCAL, NOBODY
from jecga._algorithms.auto.descent import Descent
from jecga._algorithms.auto.epoch import Epoch
from jecga._algorithms.auto.finish import Finish
from jecga._algorithms.auto.gaussian import Gaussian
from jecga._algorithms.auto.mixing import Mixing, mixing_size
from jecga._algorithms.auto.sampling import Sampling
from jecga._algorithms.auto.settings import Schedule
from jecga._algorithms.auto.sizes import most_rows
from jecga._algorithms.auto.starts import Start, start_of
from jecga._algorithms.auto.state import Method, State
from jecga._algorithms.auto.surrogate import Surrogate
from jecga._algorithms.auto.trend import trend_length
from jecga._algorithms.ranges import movable
from jecga._kernels import draw
from jecga._kernels.index import take
from jecga._run.ledger import Ledger
from jecga._run.task import Task
from jecga.parts import Space

_METHODS = np.full(len(accounts.SEARCHES), Method.SAMPLING, np.int32)  # of each search
_METHODS[[accounts.DESCENT, accounts.DESCENT_HOP]] = Method.DESCENT
_METHODS[accounts.MIXING] = Method.MIXING
_UNGROUPED_EVERY = 3  # so many epochs, one ignores the groups: the probes may have missed a link
_MOST_GIVEN = 0.25  # the share of a mixing population's rows that starting points may fill


def handed_over(
    state: State, schedule: Schedule, frugal: bool, task: Task, ledger: Ledger
) -> tuple[State, Float[Array, " D"]]:
    """With the epoch's account closed and the next method chosen; and any point to refine."""
    sampled, space = state.method == Method.SAMPLING, task.space
    books = state.accounts.closed(state.search, state.epoch, sampled, ledger)
    descends = (state.descent is not None) & ~task.noisy & movable(space).any()
    weights = books.weights(schedule, descends, frugal, task, ledger)
    search = books.next_search(weights, task, ledger)

    # What mixing and the trend find is rough, and a descent or a small Gaussian follows it up.
    refined = jnp.where(
        (state.method == Method.MIXING) & state.epoch.won, ledger.best_point, jnp.nan
    )
    fits = jnp.array(False)
    if state.trend is not None:
        lowest = jnp.clip(state.trend.lowest, space.lower, space.upper)
        refined = jnp.where(
            state.method == Method.TREND, scales.bent(lowest, state.logs, space), refined
        )
        fits = (state.search == LOCAL) & ~state.trend.over & (weights[accounts.GLOBAL] > 0)
        fits &= trend_length(state.survey.groups, task.budget) > 0
    refines = jnp.isfinite(refined).all()
    probes = ~state.survey.finished & (state.method != Method.SURVEY)
    method = jnp.where(descends, Method.DESCENT, Method.SAMPLING)
    method = jnp.where(refines, method, jnp.where(fits, Method.TREND, take(_METHODS, search)))
    state = state._replace(
        method=jnp.where(probes, Method.SURVEY, method).astype(np.int32),
        search=jnp.where(refines | fits | probes, NOBODY, search),
        accounts=books,
        mixing_length=books.mixing_length(weights, task, ledger).astype(float),
    )
    return state, refined


def begun(key: PRNGKeyArray, state: State, refined: Array, task: Task, ledger: Ledger) -> State:
    """At the start of an epoch of `state.method`."""
    (start_key, sampling_key, mixing_key), space = draw.split(key, 3), task.space
    start = start_of(start_key, state.search, refined, state.accounts, task, ledger)
    logs = start.logs & (state.method != Method.SURVEY)
    home = scales.straightened(ledger.best_point, logs, space)
    state = state._replace(
        logs=logs, epoch=Epoch.begin(ledger.evaluations, ledger.best_fitness, home)
    )
    return state._replace(
        descent=state.descent and Descent.begin(start.point, start.step, space),
        sampling=_begin_sampling(sampling_key, state, start, task),
        finish=state.finish and Finish.begin(space.dim),
        surrogate=state.surrogate and Surrogate.begin(space.dim),
        mixing=_begin_mixing(mixing_key, state, task),
    )


def switched(state: State, space: Space) -> State:
    """At the start of the finish's next descent or, after both, back with the Gaussian."""
    assert state.finish is not None and state.descent is not None
    finish = state.finish.after(state.descent)
    return state._replace(
        method=jnp.where(finish.under_way > 0, Method.DESCENT, Method.SAMPLING).astype(np.int32),
        descent=state.finish.next_descent(state.sampling.gaussian, space),
        sampling=state.sampling._replace(told=jnp.int32(0)),
        finish=finish,
    )


def _begin_sampling(key: PRNGKeyArray, state: State, start: Start, task: Task) -> Sampling:
    epochs = take(state.accounts.epochs, jnp.maximum(state.search, 0))
    grouped = state.survey.finished & ((epochs + 1) % _UNGROUPED_EVERY > 0)
    gaussian = Gaussian.around(start.point, start.step, state.survey.groups * grouped, task.space)
    helped = state.surrogate is not None
    size = jnp.int32(surrogate.population(task.space.dim)) if helped else start.size
    return Sampling.begin(key, gaussian, size)


def _begin_mixing(key: PRNGKeyArray, state: State, task: Task) -> Mixing:
    space, capacity = task.space, most_rows(task.space.dim)
    size = mixing_size(state.mixing_length, jnp.int32(0), space.dim, capacity)
    mixing = Mixing.begin(key, size, capacity, space)
    points = mixing.points
    if task.initial is not None:
        given = scales.straightened(task.initial[: int(_MOST_GIVEN * capacity)], state.logs, space)
        points = jnp.concatenate([given, points[len(given) :]])
    # Where groups are independent, the best point's good ones are worth inheriting.
    inherits = jnp.any(state.survey.groups > 0) & (state.accounts.epochs[accounts.MIXING] > 0)
    heir = inherits & (np.arange(capacity) == 0)[:, None]
    return mixing._replace(points=jnp.where(heir, state.epoch.home, points))
