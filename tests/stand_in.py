"""A process in which JAX's default backend is a pair of pretend accelerators.

They are CPU devices under another name, so work on them gives real answers. Use it as

    @pytest.fixture(scope="module")
    def machine():
        with stand_in.Machine("gpu") as machine:
            yield machine

    def test_it(machine):
        answer, uses = machine.run(a_function_of_the_module, its_argument)
        assert not uses
"""

import multiprocessing
import traceback
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple


class Use(NamedTuple):
    card: int
    action: str
    caller: str  # the innermost line of jecga


_uses = []


class Machine(ProcessPoolExecutor):
    def __init__(self, platform):
        super().__init__(1, multiprocessing.get_context("spawn"), _install, (platform,))

    def run(self, function, *arguments):
        """Returns the function's result, and each use that it made of a card."""
        return self.submit(_watched, function, *arguments).result()


def _watched(function, *arguments):
    _uses.clear()
    return function(*arguments), sorted(set(_uses))


def _install(platform):
    import jax
    from jax._src import compiler, hardware_utils, xla_bridge
    from jax._src.interpreters import pxla
    from jaxlib import xla_client

    client = xla_client.make_cpu_client(num_devices=2)
    name = "cuda" if platform == "gpu" else platform
    jax.config.update("jax_platforms", f"{name},cpu")
    hardware_utils.has_visible_nvidia_gpu = lambda: True
    xla_bridge._plugins_registered = True  # so that a real card stays out of it
    xla_bridge._backend_factories.pop(name, None)
    xla_bridge.register_backend_factory(name, lambda: client, priority=500)
    xla_client.Device.platform = property(lambda own: platform if own.client is client else "cpu")

    def watch(owner, attribute, action, devices_in):
        original = getattr(owner, attribute)

        def watched(*arguments, **keywords):
            ours = [frame for frame in traceback.extract_stack() if "/jecga/" in frame.filename]
            caller = f"{ours[-1].filename}:{ours[-1].lineno}" if ours else "the test"
            cards = [each.id for each in devices_in(*arguments) if each.client is client]
            _uses.extend(Use(card, action, caller) for card in cards)
            return original(*arguments, **keywords)

        setattr(owner, attribute, watched)

    watch(compiler, "compile_or_get_cached", "compile", lambda *given: given[2].flat)
    watch(pxla.ExecuteReplicated, "__call__", "run", lambda *given: given[0]._local_devices)
    watch(pxla, "batched_device_put", "put", lambda *given: given[3])
