"""The parallel sampler on the device that JAX finds, against the CPU, on simulated binary tables.

    python benchmarks/devices.py [--quick] [--rows N ...] [--chains N]

Times are of the clock, without compiling. With no accelerator, only the CPU is timed.
"""

import harness
import jax
import numpy as np
from scaling_parts import settled, simulate, sweep_ms


def main():
    parser = harness.parser(__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, nargs="+", default=[5000, 10**5, 10**6])
    parser.add_argument("--chains", type=int, default=4, help="default: %(default)s")
    options = parser.parse_args()
    sizes, sweeps = ([2000], 2) if options.quick else (options.rows, 20)
    cpu, found = jax.devices("cpu")[0], jax.devices()[0]
    table = []
    for rows in sizes:
        with jax.default_device(cpu):
            *inputs, pair = settled(*simulate(rows)[:2])
        state = {name: value[np.arange(options.chains) % 2] for name, value in pair.items()}
        state["stream"] = state["stream"] + np.arange(options.chains, dtype=np.uint32)[:, None]
        times = {}
        for device in dict.fromkeys([cpu, found]):
            with jax.default_device(device):
                times[device] = sweep_ms(jax.device_put(inputs), state, options.chains, sweeps)
        row = {"rows": f"{rows:,}"} | {d.device_kind: f"{ms:.3g}" for d, ms in times.items()}
        gain = "no accelerator found" if found == cpu else f"{times[cpu] / times[found]:.2g}"
        table.append(row | {"gain": gain})
    title = f"Milliseconds a sweep a chain, with {options.chains} chains and 20 columns"
    harness.print_table(title, table)


if __name__ == "__main__":
    main()
