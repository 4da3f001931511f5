"""``python -m tests.neighbors.build_kernels 80 90`` builds the kernels for sm_80 and sm_90.

It needs no card. Each is built as a real search would launch it. A line gives its matrix
instruction, its registers, and its stack, which is where spilled registers go.
"""

import re
import subprocess
import sys
from functools import partial
from tempfile import NamedTemporaryFile

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from belieftorch.neighbors import kernels
from belieftorch.neighbors.distances import CANCELLED, Space

TYPES = {torch.float32: "*fp32", torch.int32: "*i32", int: "i32", float: "fp32"}
KERNELS = {name: getattr(kernels, name) for name in ("_scan_lanes", "_scan_episodes")}


class Builder:
    """Stands in for a kernel, and builds it where it would be launched."""

    def __init__(self, kernel, architecture):
        self.kernel, self.target = kernel, GPUTarget("cuda", architecture, 32)

    def __getitem__(self, grid):
        return self.build

    def build(self, *arguments, **options):
        signature, constants, hints = {}, {}, {}
        for parameter, value in zip(self.kernel.params, arguments, strict=True):
            if parameter.is_constexpr or value is None:
                signature[parameter.name], constants[parameter.name] = "constexpr", value
                continue
            signature[parameter.name] = TYPES[getattr(value, "dtype", type(value))]
            number = value.data_ptr() if isinstance(value, torch.Tensor) else value
            if not parameter.do_not_specialize and type(number) is int and number % 16 == 0:
                hints[parameter.num,] = [["tt.divisibility", 16]]
        source = ASTSource(self.kernel, signature, constants, hints)
        code = triton.compile(source, target=self.target, options=options).asm
        with NamedTemporaryFile(suffix=".cubin") as file:
            file.write(code["cubin"])
            file.flush()
            command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
            usage = re.search(r"REG:\d+ STACK:\d+", subprocess.check_output(command, text=True))
        instruction = re.search(r"wgmma|mma\.sync|$", code["ptx"])[0] or "none"
        print(f"sm_{self.target.arch}", self.kernel.__name__, constants, instruction, usage[0])


def main(architecture):
    for name, kernel in KERNELS.items():
        setattr(kernels, name, Builder(kernel, architecture))
    rows = partial(torch.zeros, dtype=torch.int64)
    for width, k, shot in ((512, 3, 5), (512, 4, 1), (385, 8, 20), (10, 3, 5)):
        values = torch.randn(90, width)
        points = Space.of(values).place(values)
        classes = points.map(lambda part: part.unflatten(0, (3, 30)))
        kernels.in_classes(classes, points, k, 2**20, CANCELLED)
        kernels.in_episodes(points, points, rows(1, 5, shot), rows(1, 75), 1, 0, CANCELLED)


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        main(int(argument))
