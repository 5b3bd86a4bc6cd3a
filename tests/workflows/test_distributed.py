"""One ensemble over two `jax.distributed` processes. Run as a script, this file is one of them."""

import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxmfenkf as mf


def analysis(shard):
    """Of a state that is large enough to stay divided. Each process can read all that comes of it."""
    rng, size, key = np.random.default_rng(0), 10_000, jax.random.key(0)
    observations = mf.Observations(rng.normal(size=(4, 50)), indices=rng.choice(size, 50))
    model, initial = shard(mf.models.lorenz96(size)), rng.normal(size=(21, size))
    filter, problem = (
        mf.EnKF(members=12, inflation=1.05),
        mf.Problem(model, observations, interval=0.05, initial=initial),
    )
    first = mf.assimilate(filter, problem, key, cycles=2)
    rest = mf.assimilate(filter, problem, key, state=first.state)
    return np.concatenate([first.mean, rest.mean, rest.state.ensemble, model.advance(initial, 0.05)])


@pytest.mark.slow
def test_two_processes_match_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = [subprocess.Popen([sys.executable, __file__, address, str(rank), tmp_path]) for rank in range(2)]
    try:
        expected = analysis(lambda model: model)
        assert [process.wait(timeout=180) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    for rank in range(2):
        np.testing.assert_allclose(np.load(tmp_path / f"{rank}.npy"), expected, atol=1e-10)


if __name__ == "__main__":
    from jax._src.lib import _jax

    # Gloo would otherwise listen on whichever address the host's name resolves to.
    make_collectives = _jax.make_gloo_tcp_collectives
    _jax.make_gloo_tcp_collectives = lambda **options: make_collectives(**options, hostname="127.0.0.1")
    address, rank, folder = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        address, 2, int(rank), coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    assert jax.device_count() == 2 * jax.local_device_count()
    np.save(f"{folder}/{rank}.npy", analysis(mf.models.Sharded))
