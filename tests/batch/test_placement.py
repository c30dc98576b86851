"""Where a batch runs. GPUs are stand-ins, so nothing is run on them."""

import dataclasses
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import bowl, needs_internals, small

import jecga
from jecga import InputError
from jecga._batch import devices
from jecga._batch.job import Job
from jecga._batch.programs import placement
from jecga._batch.programs.cost import cost_of
from jecga._batch.progress import say_once
from jecga._cli.main import main
from jecga._run.stepping import Style
from jecga.studies import run_study
from jecga.studies._processes import Process, own_devices, share_gpus

CPU = jax.local_devices(backend="cpu")[0]
MATRIX = np.ones((1000, 1000))
needs_no_gpu = pytest.mark.skipif(jax.default_backend() == "gpu", reason="JAX has a GPU")


@dataclasses.dataclass(frozen=True)
class Card:
    id: int
    memory: int = 12 << 30
    platform = "gpu"
    device_kind = "Stand-in"

    def memory_stats(self):
        return {"bytes_limit": self.memory}


@pytest.fixture
def cards(monkeypatch):
    four = [Card(number) for number in range(4)]
    kinds = {None: four, "gpu": four, "cpu": [CPU]}
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: kinds[backend])
    monkeypatch.setattr(placement, "cores", lambda: 4)
    return four


def cheap(x):
    return jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x) + 10)


def heavy(x):
    return jnp.sum(jnp.tanh(MATRIX @ jnp.resize(x, 1000)))


def simulated(x):
    return jax.lax.fori_loop(0, 1000, lambda _, state: state + jnp.sin(state), x).sum()


def factorized(x):
    return jnp.linalg.eigvalsh(jnp.outer(x, x))[0]


def calling_back(x):
    return jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential")


def printing(x):
    jax.debug.print("{}", x)
    return x.sum()


def own_kernel(x):
    kind = jax.ShapeDtypeStruct((), x.dtype)
    return jax.ffi.ffi_call("only_on_a_gpu", kind, vmap_method="expand_dims")(x)


def job(objective, algorithm="auto", **keywords):
    return Job.checked(jecga.Problem(objective, -5, 5, dim=10, **keywords), algorithm)


@needs_internals
@pytest.mark.parametrize(
    ("objective", "algorithm", "runs", "style"),
    [
        (cheap, "auto", 1, Style.CPU),
        (cheap, "auto", 25, Style.CPU),
        (cheap, "auto", 512, Style.CPU),
        (cheap, "auto", 4096, Style.GPU_PADDED),
        (cheap, "sod", 25, Style.CPU),
        (cheap, "sod", 512, Style.GPU_PADDED),
        (cheap, jecga.preset("simple", population_size=20_000), 1, Style.GPU_PADDED),
        (heavy, "auto", 1, Style.GPU_PACKED),
        (simulated, "auto", 25, Style.CPU),
        (simulated, "auto", 4096, Style.GPU_PACKED),
        (factorized, "sod", 4096, Style.GPU_PACKED),
        (calling_back, "sod", 25, Style.CPU),
        (calling_back, "sod", 4096, Style.CPU),
        (lambda x: printing(x) + heavy(x), "sod", 1, Style.GPU_PACKED),
        (lambda x: jax.scipy.linalg.sqrtm(jnp.outer(x, x)).real.sum(), "sod", 4096, Style.CPU),
        (own_kernel, "auto", 1, Style.GPU_PACKED),
    ],
)
def test_a_gpu_gets_only_work_that_it_may_win(cards, objective, algorithm, runs, style):
    chosen = placement.place(job(objective, algorithm), runs)
    assert chosen == ((CPU,) if style is Style.CPU else tuple(cards), style)
    assert str(chosen) == ("cpu (4 cores)" if style is Style.CPU else "gpu (4 x Stand-in)")


@needs_internals
def test_constraints_and_repairs_count_as_cost():
    assert cost_of(job(cheap), CPU).cheap
    assert 2e6 <= cost_of(job(heavy), CPU).operations < 4e6
    assert cost_of(job(cheap, inequalities=heavy), CPU).operations >= 2e6
    assert cost_of(job(cheap, repair=lambda x: x + heavy(x)), CPU).operations >= 2e6


@needs_internals
def test_a_request_overrides_the_rule(cards):
    def placed(device, runs):
        return placement.place(job(cheap), runs, devices.requested(device))

    assert placed("gpu", 1) == placed("cuda", 1) == (tuple(cards), Style.GPU_PADDED)
    assert placed(cards[2], 1).devices == (cards[2],)
    assert placed([cards[3], cards[1], cards[3]], 1).devices == (cards[3], cards[1])
    assert placed("cpu", 10_000) == placed(CPU, 10_000) == ((CPU,), Style.CPU)
    for wrong in [], [CPU, cards[0]], 0, Card(9), "tpu", ["gpu"]:
        with pytest.raises(InputError, match="device"):
            devices.requested(wrong)


def test_a_few_runs_really_stay_on_the_cpu(cards, tmp_path):
    result = jecga.run_batch(
        bowl(), range(2), algorithm=small("sod"), budget=3000, checkpoint=tmp_path
    )
    assert result.info["device"] == "cpu (4 cores)"
    assert result.error.max() < 1e-6


def test_a_python_objective_cannot_go_to_a_gpu(cards):
    problem = jecga.Problem.from_python(np.sum, 0, 1, dim=3)
    assert placement.place(Job.checked(problem, "auto"), 10_000).devices[0].platform == "cpu"
    with pytest.raises(InputError, match="always step on the CPU"):
        jecga.run_batch(problem, [0], device="gpu")


@needs_no_gpu
def test_asking_for_a_gpu_that_jax_lacks(tmp_path, capsys):
    remedy = r'JAX has no GPU.*pip install --upgrade "jax\[cuda13\]"'
    with pytest.raises(InputError, match=remedy):
        jecga.run_batch(bowl(), [0], device="gpu")
    with pytest.raises(InputError, match=remedy):
        run_study({"problems": ["sphere"], "dims": [2]}, tmp_path / "out", device="gpu")
    assert not (tmp_path / "out").exists()
    assert main(["run", "sphere", "--device", "gpu"]) == 2
    assert "jax[cuda13]" in capsys.readouterr().err


def test_the_command_line_and_a_study_say_where_they_ran(tmp_path, capsys, quick_compile):
    study = tmp_path / "study.toml"
    study.write_text(
        'problems = ["sphere"]\ndims = [2]\nalgorithms = ["simple"]\nseeds = 3\nbudget = 600'
    )
    run = "run sphere --dim 2 --runs 3 --budget 600 -a simple --out".split()  # noqa: SIM905
    for command in [*run, tmp_path / "run.npz"], ["study", study, "--out", tmp_path / "out"]:
        assert main([*map(str, command), "--device", "gpu-on-cpu"]) == 0
        assert capsys.readouterr().err.splitlines()[0].endswith("stepping as a GPU would).")
    alone = jecga.load(tmp_path / "run.npz")
    (stored,) = run_study(study, tmp_path / "out").values()
    assert stored.info["device"] == alone.info["device"]
    np.testing.assert_array_equal(stored.best_solution, alone.best_solution)


@needs_no_gpu
@pytest.mark.parametrize(
    ("driver", "platforms", "visible", "lines"),
    [(True, None, "0", 1), (False, None, "0", 0), (True, "cpu", "0", 0), (True, None, "", 0)],
)
def test_advice_on_an_unused_gpu(tmp_path, monkeypatch, caplog, driver, platforms, visible, lines):
    monkeypatch.setattr(devices, "_NVIDIA_DRIVER", [tmp_path if driver else tmp_path / "none"])
    monkeypatch.setattr(devices, "_named_platforms", lambda: platforms)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    say_once.cache_clear()
    with caplog.at_level(logging.WARNING, "jecga"):
        placement.place(job(cheap), 1, devices.requested("cpu"))
        assert not caplog.messages
        for _ in range(2):
            placement.place(job(cheap), 1)
    assert ["jax[cuda13]" in line for line in caplog.messages] == [True] * lines


@pytest.fixture
def on_card(monkeypatch):
    """Memory as the CPU's compiler plans it."""
    needed, there = placement.memory_needed, placement.Placement((CPU,), Style.GPU_PADDED)
    monkeypatch.setattr(placement, "memory_needed", lambda job, _=None: needed(job, there))
    return lambda memory: there._replace(devices=(Card(0, memory),))


@pytest.mark.parametrize(
    ("runs", "fitting", "width"), [(100, 5000, 128), (9000, 1500, 512), (9, 0, 1)]
)
def test_a_gpu_gets_the_widest_batch_that_it_holds(runs, fitting, width, on_card, quick_compile):
    work = Job.checked(bowl(), small("fwh", local_search=None))
    shared, each = placement.memory_needed(work)
    assert each > 64 * 3 * 8
    assert placement.chunk_width(work, runs, on_card(shared + fitting * each)) == width


def _misfit(x, data):
    return jnp.sum((x - data[:3]) ** 2)


def test_shared_data_counts_once_in_a_gpus_memory(on_card, quick_compile):
    algorithm = small("fwh", local_search=None)
    little, much = (
        Job.checked(jecga.Problem(_misfit, 0, 1, dim=3, args=(np.zeros(size),)), algorithm)
        for size in (3, 10_000_000)
    )
    assert placement.memory_needed(much)[0] >= 80e6
    for work in little, much:
        assert placement.chunk_width(work, 4096, on_card(12 << 30)) == 4096


def test_each_runs_own_data_count_in_a_gpus_memory(on_card, quick_compile):
    runs, size, memory = 8192, 2_000_000, 60 << 30
    tables = np.broadcast_to(np.zeros(size), (runs, size))
    problem = jecga.Problem(_misfit, 0, 1, dim=3, args=(tables[0],))
    work = Job.checked(problem.with_args(tables, in_axes=0), small("fwh", local_search=None))
    held = placement.chunk_width(work, runs, on_card(memory)) * tables[0].nbytes
    assert memory / 20 < held < memory / 2  # the data of a refill are there beside them


def dealt(cards, monkeypatch, process, variables, started=False):
    """The cards that a process uses, and its share of their memory if that is limited."""
    monkeypatch.setattr("os.environ", environment := dict(variables))
    monkeypatch.setattr("jecga.studies._processes.jax_has_started", lambda: started)
    process = process or Process.detected()
    for _ in range(2):  # a second study must not deal again
        share_gpus(process)
    if visible := environment.get("CUDA_VISIBLE_DEVICES"):
        cards[:] = [Card(int(number)) for number in visible.split(",")]
    own = own_devices(process, None).devices
    assert own_devices(process, "gpu").devices == own
    assert own_devices(process, cards).devices == tuple(cards)
    assert started or not visible or own == tuple(cards)  # the others are hidden
    limit = environment.get("XLA_PYTHON_CLIENT_MEM_FRACTION")
    return [card.id for card in own], limit and float(limit)


@pytest.mark.parametrize(
    ("slurm", "own", "limit"),
    [
        ({"GPUS_PER_NODE": "4"}, [1, 3], None),
        ({"GPUS_ON_NODE": "4"}, [1, 3], None),  # as under --gres=gpu:4
        ({"TRES_PER_TASK": "cpu=8"}, [1, 3], None),
        ({"GPUS_PER_TASK": "4", "GPU_BIND": "none"}, [1, 3], None),
        ({"GPUS_PER_TASK": "4", "GPUS_ON_NODE": "8"}, [0, 1, 2, 3], None),
        ({"TRES_BIND": "gres/gpu:per_task:4"}, [0, 1, 2, 3], None),
        ({"NTASKS_PER_GPU": "2"}, [0, 1, 2, 3], 0.375),
        ({"GPU_BIND": "closest", "GPUS_ON_NODE": "1"}, [0, 1, 2, 3], 0.375),
        ({"GTIDS": "3", "LOCALID": "0"}, [0, 1, 2, 3], None),
        ({"GTIDS": "0,1,2,3,4,5", "LOCALID": "5"}, [1], 0.375),
        ({"GTIDS": "0,1,2,3,4,5", "LOCALID": "2"}, [2], None),
    ],
)
@pytest.mark.parametrize("started", [False, True])
@pytest.mark.parametrize("process", [None, Process(7, 8)])  # SLURM knows better who shares a node
def test_slurms_tasks_are_dealt_the_gpus_that_all_see(
    cards, monkeypatch, slurm, own, limit, started, process
):
    task = {"STEP_NUM_TASKS": "8", "GTIDS": "2,3", "LOCALID": "1"} | slurm
    variables = {f"SLURM_{name}": value for name, value in task.items()}
    variables["CUDA_VISIBLE_DEVICES"] = "0,1,2,3"
    assert dealt(cards, monkeypatch, process, variables, started) == (
        own,
        None if started else limit,
    )


@pytest.mark.parametrize("processes", range(1, 11))
@pytest.mark.parametrize("listed", [False, True])
def test_numbered_processes_use_every_card_and_overfill_none(
    cards, monkeypatch, tmp_path, processes, listed
):
    for name in "nvidia0", "nvidia1", "nvidia2", "nvidia5":
        (tmp_path / name).touch()
    monkeypatch.setattr("jecga.studies._processes._CARD_FILES", f"{tmp_path}/*")
    variables, taken = {"CUDA_VISIBLE_DEVICES": "3,2,1,0"} if listed else {}, np.zeros(4)
    for process in range(processes):
        cards[:] = map(Card, range(4))
        own, limit = dealt(cards, monkeypatch, Process(process, processes), variables)
        taken[own] += limit or 0.75
    np.testing.assert_allclose(taken, 0.75, atol=1e-3)


def test_cards_that_cannot_be_counted_are_dealt_once_jax_has_found_them(cards, monkeypatch):
    monkeypatch.setattr("jecga.studies._processes._CARD_FILES", "")
    assert dealt(cards, monkeypatch, Process(1, 2), {}) == ([1, 3], 0.375)


def test_a_users_own_memory_limit_stays(cards, monkeypatch):
    for name, limit in ("XLA_PYTHON_CLIENT_MEM_FRACTION", 0.1), ("XLA_CLIENT_MEM_FRACTION", None):
        variables = {"CUDA_VISIBLE_DEVICES": "2", name: "0.1"}
        assert dealt(cards, monkeypatch, Process(1, 3), variables) == ([2], limit)
