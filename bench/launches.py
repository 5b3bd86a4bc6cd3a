"""What one cycle would ask of an A100, counted in the program that XLA's GPU compiler makes. It needs no GPU.

It does need JAX's CUDA plugin, in JAX's own version, and ptxas: pip install jax-cuda13-plugin jax-cuda13-pjrt.
Without a GPU, set JAX_PLATFORMS=cpu.
A launch is a fusion, a copy or a library call. A wait is a condition that the host must read. Loops of unknown
length count as STEPS steps, and a conditional as its larger branch, even if that is rare. This is no timing.
"""

import collections
import re
import sys
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.experimental import topologies
from timing import row

import jaxmfenkf as mf
from jaxmfenkf.integrators import for_forward_mode

STEPS, CYCLES, KEY = 16, 19, jax.random.key(0)
DEVICE = {"core_count": 108, "fpus_per_core": 64, "clock_rate_ghz": 1.41, "threads_per_warp": 32}
DEVICE |= {"threads_per_block_limit": 1024, "threads_per_core_limit": 2048, "block_dim_limit_x": 2**31 - 1}
DEVICE |= {"block_dim_limit_y": 65535, "block_dim_limit_z": 65535, "l2_cache_size": 40 * 2**20}
DEVICE |= {"shared_memory_per_block": 49152, "shared_memory_per_block_optin": 166912, "shared_memory_per_core": 167936}
DEVICE |= {"registers_per_core_limit": 2**16, "registers_per_block_limit": 2**16}
DEVICE |= {"device_memory_size": 40 * 2**30, "memory_bandwidth": 1555 * 10**9}


def program(function, *arguments):
    facts = " ".join(f"{name}: {value}" for name, value in DEVICE.items())
    target = f'platform_name: "CUDA" gpu_device_info {{ cuda_compute_capability {{ major: 8 }} {facts} }}'
    (gpu,) = topologies.get_topology_desc("gpu", "cuda", target_config=target, topology="1x1x1").devices
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    whole = jax.jit(lambda x: function(*eqx.combine(x, rest)), in_shardings=jax.sharding.SingleDeviceSharding(gpu))
    jax.clear_caches()
    with mock.patch("jax.default_backend", lambda: "gpu"):
        lowered = whole.lower(jax.eval_shape(lambda: arrays))
    return lowered.compile({"xla_gpu_autotune_level": 0}).as_text()


def per_cycle(text):
    """Launches, waits, and the calls of each library routine."""
    bodies = {block.split()[block.startswith("ENTRY")]: block for block in text.split("\n\n") if block.strip()}

    def trips(line):
        return int(found[1]) if (found := re.search(r'trip_count":\{"n":"(\d+)', line)) else None

    def called(role, line):
        return tally(re.search(rf"{role}=(%[^\s,]+)", line)[1])

    def tally(name):
        total = collections.Counter()
        for line in bodies[name].splitlines()[1:]:
            if " while(" in line:
                tests = [] if trips(line) else [called("condition", line) + collections.Counter(waits=1)] * (STEPS + 1)
                total = sum([called("body", line)] * (trips(line) or STEPS) + tests, total)
            elif " conditional(" in line:
                branches = re.findall(r"%[^\s,}]+", " ".join(re.findall(r"_computations?=(\{.*?\}|\S+)", line)))
                total += max(map(tally, branches), key=lambda x: x["launches"]) + collections.Counter(waits=1)
            elif re.search(r" (fusion|copy|custom-call|sort)\(", line):
                total.update(["launches", *re.findall(r'custom_call_target="([^"]+)', line)])
        return total

    main = next(block for block in bodies.values() if block.startswith("ENTRY"))
    loops = [line for line in main.splitlines() if " while(" in line and trips(line) == CYCLES]
    return sum((called("body", line) for line in loops), collections.Counter())


def run(filter, problem):
    return mf.assimilate(filter, problem, KEY, cycles=CYCLES)


def rmse(inflations, filter, problem):
    filter = eqx.tree_at(lambda f: [f.inflation, f.levels[0].inflation], filter, list(inflations))
    return mf.assimilate(filter, problem, KEY, cycles=CYCLES, keep=(), horizon=None).rmse


def local(size):
    filter = mf.EnKF(members=20, update="transform", localization=4.0, neighbours=20)
    return per_cycle(program(run, filter, mf.presets.lorenz96(size=size, cycles=CYCLES, spinup=0)))


def measure():
    cell, inflations = mf.build(), jnp.full((64, 2), 1.1)
    try:
        forward = per_cycle(program(run, *cell))
    except (NotImplementedError, RuntimeError) as error:
        return print(f"  XLA's GPU compiler is not available, so launches are left out ({error})", file=sys.stderr)
    yield row(
        "GPU launches in a cycle of the default run",
        forward["launches"],
        "",
        at_most=500,
        detail=f"{forward['waits']} waits",
    )
    slope = per_cycle(program(jax.value_and_grad(rmse), inflations[0], *cell))
    yield row("GPU launches in its gradient", slope["launches"], "", at_most=5000)
    yield row("Waits for the host in its gradient", slope["waits"], "", at_most=50)
    one = per_cycle(program(rmse, inflations[0], *cell))["launches"]
    many = per_cycle(program(jax.vmap(rmse, (0, None, None)), inflations, *cell))["launches"]
    yield row("GPU launches of 64 runs over one", many / one, at_most=1.2, detail=f"{many} against {one}")
    slope = per_cycle(program(jax.jacfwd(rmse), inflations[0], *for_forward_mode(cell)))
    yield row(
        "The same in forward mode, as `tune` takes it",
        slope["waits"],
        "",
        at_most=50,
        detail=f"{slope['launches']} launches",
    )
    letkf = mf.EnKF(members=7, update="transform", inflation=1.1, localization=4.0)
    launches = per_cycle(program(run, letkf, mf.presets.lorenz96()))["launches"]
    yield row("GPU launches in a cycle of the Lorenz-96 LETKF", launches, "", at_most=80)
    few, more = local(40), local(400)
    calls = ", ".join(f"{count} of `{name}`" for name, count in more.items() if name not in ("launches", "waits"))
    yield row("GPU launches of a local analysis, 400 patches over 40", more["launches"] / few["launches"], detail=calls)
